"""`build_curves` and `with_curves`: which of a table's quotes give which curve."""

from __future__ import annotations

import dataclasses
import functools
import re
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from calibration.files.curve_table import CurveColumn, quote_columns, read_columns, read_curve_rows
from calibration.files.options import QuoteOptions, index_names
from calibration.files.pairs import Pair, currencies_of
from calibration.files.rows import Rows
from calibration.fitting.bootstrap import Curves, bootstrap
from calibration.quotes.basis_swaps import BasisSwaps
from calibration.quotes.curves import with_zc_swap_rates
from calibration.quotes.instruments import FxForwards, Instruments, LaggedInflationSwaps, ParSwaps, Pillars
from jaxpricer import Model
from jaxpricer.core import POSITIVE, FilePath, InputError, as_numbers, unknown
from jaxpricer.files.tables import Reading
from jaxpricer.models.cross_asset import require_one_index

_OWN_NUMBERS = {"nominal_discount": "discount_factors", "nominal_zero_rate": "zero_rates"}
_SWAPS = {"domestic": ("ois_rate", "swap_rate"), "foreign": ("foreign_ois_rate", "foreign_swap_rate")}
_FORWARDS = ("fx_points", "fx_forward")
_BASIS_SPREADS = ("basis_spread", "domestic_basis_spread", "foreign_basis_spread")
_LEAST_EXTENSION = 1 / 52

_Maker = Callable[[CurveColumn], Instruments]


def build_curves(
    model: Model,
    path: FilePath,
    *,
    pip: float | None = None,
    underlying: str | None = None,
    collateral: str | None = None,
    rate_unit: str | None = None,
    columns: Mapping[str, str] | None = None,
    rate_index: str | Sequence[str] | None = None,
    keep_first: bool = False,
    **reading: str | None,
) -> Curves:
    """Curves with a pillar for each quote of a table, on which every quote reprices exactly.

    Args:
        model: Its rate factors and spreads are kept, and any curve that the table lacks. Its `conventions` apply to
            expiries that are dates or tenors.
        path: A table with `expiry` and the manual's columns, such as `ois_rate`, `fx_points` and `zc_swap_rate`; or an
            ORE market file.
        pip: The size of a forward point, such as 0.0001, unless the header gives it as in `fx_points (0.0001)`, or the
            pair is a major one.
        underlying: The currency or the pair of the quotes, and that to read from a market file.
        collateral: "domestic", as by default, "foreign", or the currency's code. Its curve is that of its own swaps,
            and the other follows from the FX forwards and the basis swaps.
        rate_unit: "percent", "decimal" or "bp", where the file leaves it open.
        columns: Headers by what their columns mean, as in `{"ois_rate": "Bid,Ask"}`.
        rate_index: The indices to read from a market file that has several in a currency, such as "SOFR".
        keep_first: Whether to keep the first of a market file's entries with the same key.
        **reading: `decimal` ("." or ","), `date_order` ("dmy" or "mdy"), `encoding` and `sheet`.

    Returns:
        The model on those curves, with what `chain_risk` needs of them.

    Examples:
        >>> import calibration
        >>> import jaxpricer as jp
        >>> from jaxpricer.cli import example_files
        >>> files = example_files("desk")
        >>> curves = calibration.build_curves(jp.load_model(files["model.toml"]), files["curves.csv"])
        >>> round(float(curves.model.discount(10.0)), 2)
        0.68
    """
    if not isinstance(model, Model):
        raise InputError("the curves need a model and then a path")
    require_one_index(model, "building curves")
    options = QuoteOptions(
        underlying=underlying,
        rate_unit=rate_unit,
        columns=columns or {},
        rate_index=index_names(rate_index),
        keep_first=keep_first,
    )
    rows = read_curve_rows(path, model, Reading(**reading), options)
    builder = _Builder(rows, read_columns(rows), Pair.named(underlying) or Pair.in_text(rows.table.title), pip)
    rows.note_columns()
    try:
        curves = builder.curves(collateral)
    except InputError as error:
        raise InputError(str(error) if str(error).startswith(rows.table.path) else f"{path}: {error}") from None
    return dataclasses.replace(curves, notices=tuple(rows.account.notices))


def with_curves(model: Model, path: FilePath, **reading: str | None) -> tuple[Model, dict[float, float] | None]:
    """A model on the curves of a table: `build_curves`, without its notices or what risk needs.

    Args:
        model: Its rate factors are kept, and any curve that the table lacks.
        path: As for `build_curves`.
        **reading: `decimal` ("." or ","), `date_order` ("dmy" or "mdy"), `encoding` and `sheet`.

    Returns:
        The model; and, if the real curve must be stripped from year-on-year swap rates, those for `load_quotes`.

    Examples:
        >>> import calibration
        >>> import jaxpricer as jp
        >>> from jaxpricer.cli import example_files
        >>> flat = jp.Hybrid(spot=100.0, volatility=jp.Constant(sigma=0.01), domestic=jp.Rates(rate=0.0))
        >>> model, yoy_swap_rates = calibration.with_curves(flat, example_files("inflation")["curves.csv"])
        >>> round(float(model.discount(10.0)), 5), yoy_swap_rates
        (0.66773, None)
    """
    curves = build_curves(model, path, **reading)  # type: ignore[arg-type]
    return curves.model, curves.yoy_swap_rates


@dataclasses.dataclass(frozen=True)
class _Builder:
    rows: Rows
    columns: dict[str, CurveColumn]
    pair: Pair | None
    pip: float | None

    def curves(self, collateral: str | None) -> Curves:
        model = self.rows.model
        if self._present("zc_swap_rate", "yoy_swap_rate"):
            return self._with_real_curve(model)
        across = self._present(*_FORWARDS, *_BASIS_SPREADS)
        own = self._collateral_side(collateral)
        other = "foreign" if own == "domestic" else "domestic"
        model, built = bootstrap(model, own, self._one_currency(model, own))
        if not across:
            model, others = bootstrap(model, other, self._one_currency(model, other))
            return Curves(model=model, _instruments=(*built, *others))
        self.rows.note(
            f"the collateral is {self._currency(own)}, and the {other} curve follows from {' and '.join(across)}; "
            f"--collateral {other} says otherwise"
        )
        instruments = self._forwards(model, other)
        overnight: Sequence[Instruments] = ()
        if spreads := self._present(*_BASIS_SPREADS):
            on_overnight, overnight = bootstrap(model, other, self._one_currency(model, other))
            if not overnight:
                self.rows.note(f"the table has no {other} rates, so the basis is over the model's {other} curve")
            make = functools.partial(self._basis_swaps, on_overnight, other, spreads)
            instruments = self._extended(instruments, spreads[0], make)
        else:
            instruments = self._one_currency(model, other, instruments)
            if instruments[-1].name not in _FORWARDS:
                self.rows.note("there are no basis swaps, so the cross-currency basis stops where the forwards do")
        model, others = bootstrap(model, other, instruments)
        has_basis = isinstance(others[-1], BasisSwaps)
        return Curves(model=model, _instruments=(*built, *others), _overnight=tuple(overnight) if has_basis else ())

    def _present(self, *names: str) -> list[str]:
        return [name for name in names if name in self.columns]

    def _currency(self, side: str) -> str:
        return f"the {side} currency" if self.pair is None else getattr(self.pair, side)

    def _collateral_side(self, given: str | None) -> str:
        sides = {side: side for side in _SWAPS}
        sides |= {getattr(self.pair, side).lower(): side for side in _SWAPS if self.pair}
        if given is not None and given.lower() not in sides:
            raise unknown("collateral", given, sides)
        return sides[(given or "domestic").lower()]

    def _one_currency(self, model: Model, side: str, shorter: Sequence[Instruments] = ()) -> list[Instruments]:
        """From the curve's own numbers, or else its swaps, beyond the `shorter` instruments."""
        if side == "domestic" and (names := self._present(*_OWN_NUMBERS)):
            for unused in (*names[1:], *self._present(*_SWAPS[side])):
                self.rows.note(f"{unused} is not used, since {names[0]} gives the curve")
            if shorter:
                raise InputError(f"{names[0]} and the FX forwards both give the domestic curve; keep one")
            return self._extended([], names[0], functools.partial(_pillars, names[0], side, _OWN_NUMBERS[names[0]]))
        instruments = list(shorter)
        for name in self._present(*_SWAPS[side]):
            instruments = self._extended(instruments, name, functools.partial(_par_swaps, name, side, model))
        return instruments

    def _extended(self, shorter: Sequence[Instruments], name: str, make: _Maker) -> list[Instruments]:
        """Each column extends the curve beyond those before it, since they may differ by a basis."""
        column = self._without_repeats(name, make)
        reach = max((each.pillars.max() for each in shorter), default=0.0)
        is_beyond = make(column).pillars > reach + (_LEAST_EXTENSION if shorter else 0)
        if not is_beyond.all():
            self.rows.note(f"{name} is used only beyond {reach:.3g} years, where {shorter[-1].name} ends")
        return [*shorter, make(column.take(np.flatnonzero(is_beyond)))] if is_beyond.any() else list(shorter)

    def _without_repeats(self, name: str, make: _Maker) -> CurveColumn:
        """Two tenors may end on one day."""
        column = self.columns[name]
        instruments = make(column)
        pillars, first, group = np.unique(instruments.pillars, return_index=True, return_inverse=True)
        table = self.rows.table
        for place in np.flatnonzero(column.quotes != column.quotes[first[group]]):
            earlier = first[group[place]]
            if not self.rows.options.keep_first:
                raise table.error(
                    f"two quotes of the {instruments.side} curve end at {pillars[group[place]]:.4g} years: the {name} "
                    f"is {column.quotes[place]:g} here, but {column.quotes[earlier]:g} on line "
                    f"{table.lines[column.rows[earlier]]}; remove one, or give --keep-first",
                    column.rows[place],
                )
        repeats = table.lines[np.delete(column.rows, first)]
        self.rows.account.drop(repeats, np.full(len(repeats), ""), f"an earlier {name} ends on the same day")
        return column.take(first)

    def _forwards(self, model: Model, side: str) -> list[Instruments]:
        def make(name: str, pip: float | None, column: CurveColumn) -> Instruments:
            return FxForwards.of(name, side, model, column.maturities, column.quotes, pip)

        instruments: list[Instruments] = []
        for name in self._present(*_FORWARDS):
            pip = self._pip() if name == "fx_points" else None
            instruments = self._extended(instruments, name, functools.partial(make, name, pip))
        return instruments

    def _pip(self) -> float:
        if self.pip is not None:
            return float(as_numbers("pip", self.pip, POSITIVE))
        table = self.rows.table
        header = table.header[quote_columns(table, "fx_points")[0]]
        if stated := re.search(r"[(\[]\s*(1|0[.,]0*1)\s*[)\]]", header):
            return float(stated[1].replace(",", "."))
        if self.pair is None or self.pair.pip is None:
            raise InputError("forward points need their size; give --pip, such as 0.0001, or 0.01 for the yen")
        self.rows.note(f"a forward point is {self.pair.pip:g}, as is usual for {self.pair}; --pip says otherwise")
        return self.pair.pip

    def _basis_swaps(self, on_overnight: Model, side: str, names: list[str], column: CurveColumn) -> Instruments:
        if len(names) > 1:
            raise InputError(f"{' and '.join(names)} both give the basis; keep one")
        spread_side = self._spread_side() if names[0] == "basis_spread" else names[0].partition("_")[0]
        notice = (
            f"the basis swaps are quarterly, with the spread on {self._currency(spread_side)}; the other leg resets"
        )
        if notice not in self.rows.account.notices:
            self.rows.note(notice)
        return BasisSwaps.of(names[0], side, on_overnight, column.maturities, column.quotes, spread_side)

    def _spread_side(self) -> str:
        """The market puts it on the leg that is not the dollar's, or else not the euro's."""
        model = self.rows.model
        known = {side: {getattr(self.pair, side)} if self.pair else currencies_of(model, side) for side in _SWAPS}
        for flat in ("USD", "EUR"):
            if len(others := [side for side, currencies in known.items() if currencies != {flat}]) == 1:
                return others[0]
        table = self.rows.table
        header = table.frame.columns[quote_columns(table, "basis_spread")[0]]
        raise table.error(
            f"the spread may be on either leg; give the pair as --underlying, or --column "
            f"'foreign_basis_spread={header}' or 'domestic_basis_spread={header}'"
        )

    def _with_real_curve(self, model: Model) -> Curves:
        if self._present(*_FORWARDS, *_BASIS_SPREADS, *_SWAPS["foreign"]):
            raise InputError("inflation swaps and a foreign currency's quotes both give the foreign curve; keep one")
        model, built = bootstrap(model, "domestic", self._one_currency(model, "domestic"))
        if "zc_swap_rate" not in self.columns:
            name = "yoy_swap_rate"
            swaps = self._without_repeats(name, functools.partial(_pillars, name, "foreign", "zc_swap_rates"))
            years = swaps.maturities.years
            rates = dict(zip(years.tolist(), swaps.quotes.tolist(), strict=True))
            model = with_zc_swap_rates(model, years, swaps.quotes)
            return Curves(model=model, yoy_swap_rates=rates, _instruments=tuple(built))
        if "yoy_swap_rate" in self.columns:
            self.rows.note("yoy_swap_rate is not used, since zc_swap_rate gives the curve")
        instruments = self._extended([], "zc_swap_rate", functools.partial(_inflation_swaps, model))
        model, real = bootstrap(model, "foreign", instruments)
        return Curves(model=model, _instruments=(*built, *real))


def _pillars(name: str, side: str, field: str, column: CurveColumn) -> Instruments:
    return Pillars(name, side, column.quotes, column.maturities.years, field)


def _par_swaps(name: str, side: str, model: Model, column: CurveColumn) -> Instruments:
    return ParSwaps.of(name, side, model, column.maturities, column.quotes, column.period)


def _inflation_swaps(model: Model, column: CurveColumn) -> Instruments:
    if model.conventions is None or model.conventions.inflation is None or column.maturities.when is None:
        return _pillars("zc_swap_rate", "foreign", "zc_swap_rates", column)
    return LaggedInflationSwaps.of("zc_swap_rate", model, column.maturities, column.quotes)
