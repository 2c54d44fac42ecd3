"""`build_curves` and `with_curves`: a table of zero rates, par swap rates, FX forwards and inflation swap rates."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from calibration.files import key_value, key_value_rates
from calibration.fitting.bootstrap import Curves, bootstrap
from calibration.quotes.curves import with_zc_swap_rates
from calibration.quotes.instruments import FxForwards, Instruments, LaggedInflationSwaps, Maturities, ParSwaps, Pillars
from jaxpricer import Model
from jaxpricer.core import POSITIVE, FilePath, InputError, as_numbers
from jaxpricer.files import SYNONYMS, dated_cells
from jaxpricer.files.tables import Reading, Table, as_plain_text, header_key, read_file, read_table

_COLUMNS = {
    "nominal_zero_rate": ["nominalzerorate", "zerorate", "nominalrate"],
    "nominal_discount": ["nominaldiscount", "discountfactor", "discount"],
    "ois_rate": ["oisrate", "ois", "domesticoisrate"],
    "swap_rate": ["swaprate", "parrate", "parswaprate", "domesticswaprate"],
    "fx_points": ["fxpoints", "forwardpoints", "fwdpoints", "swappoints"],
    "fx_forward": ["fxforward", "outright", "outrightforward"],
    "foreign_ois_rate": ["foreignoisrate", "foreignois"],
    "foreign_swap_rate": ["foreignswaprate", "foreignparrate"],
    "zc_swap_rate": ["zcswaprate", "zcrate", "zerocouponswaprate"],
    "yoy_swap_rate": ["yoyswaprate", "yoyrate", "yearonyearswaprate"],
}
_OWN_NUMBERS = {"nominal_discount": "discount_factors", "nominal_zero_rate": "zero_rates"}
_LARGEST_RATE = 0.5
_BEFORE_SPOT = r"(?i)^\s*(o/?n|t/?n|s/?n)\s*$"


def build_curves(
    model: Model, path: FilePath, *, pip: float | None = None, underlying: str | None = None, **reading: str | None
) -> Curves:
    """Curves with a pillar for each quote of a table, on which every quote reprices exactly.

    Args:
        model: Its rate factors and spreads are kept, and any curve that the table lacks. Its `conventions` apply to
            expiries that are dates or tenors.
        path: A table with `expiry` and the manual's columns, such as `ois_rate`, `fx_points` and `zc_swap_rate`; or an
            ORE market file. Rates are decimals, unless a percent sign says otherwise.
        pip: The size of a forward point, such as 0.0001, unless the header gives it as in `fx_points (0.0001)`.
        underlying: The currency or the pair to read from a market file.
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
    table = _read(path, model, underlying, Reading(**reading))
    columns = _read_columns(table, model)
    notices = list(table.notices)
    built: list[Instruments] = []
    try:
        for side in ("domestic", "foreign"):
            if side == "domestic":
                instruments = _domestic(model, columns, notices)
            else:
                instruments = _foreign(model, columns, _pip(table, pip), notices)
            if instruments:
                model, solved = bootstrap(model, side, instruments)
                built += solved
        yoy = None if "zc_swap_rate" in columns else columns.get("yoy_swap_rate")
        if yoy is not None:
            model = with_zc_swap_rates(model, yoy.maturities.years, yoy.quotes)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    yoy_rates = None if yoy is None else dict(zip(yoy.maturities.years.tolist(), yoy.quotes.tolist(), strict=True))
    return Curves(model=model, yoy_swap_rates=yoy_rates, notices=tuple(notices), _instruments=tuple(built))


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
    curves = build_curves(model, path, pip=None, underlying=None, **reading)
    return curves.model, curves.yoy_swap_rates


def _read(path: FilePath, model: Model, underlying: str | None, reading: Reading) -> Table:
    data = read_file(path)
    text = as_plain_text(path, data, reading)
    if text is not None and key_value.is_key_value(text):
        entries = key_value.read_entries(str(path), text, model)
        return key_value_rates.read_curve_quotes(str(path), entries, model, underlying)
    known = {key for keys in (SYNONYMS["expiry"], *_COLUMNS.values()) for key in keys}
    return read_table(
        path, lambda row: sum(header_key(cell) in known for cell in row), reading, data
    ).require_whole_rows()


class _Column(NamedTuple):
    """The rows that it fills, by rising maturity."""

    maturities: Maturities
    quotes: np.ndarray
    period: np.ndarray

    def take(self, rows: np.ndarray) -> _Column:
        years, when = self.maturities
        maturities = Maturities(years[rows], None if when is None else when.take(rows))
        return _Column(maturities, self.quotes[rows], self.period[rows])


def _read_columns(table: Table, model: Model) -> dict[str, _Column]:
    time_column = table.require("expiry", SYNONYMS["expiry"])
    times = table.strictly(time_column, table.times(time_column, model.valuation_date), "a time")
    is_dated, when = dated_cells(table, time_column, times)
    period = np.ones(len(table))
    if (column := table.find(["period"])) is not None:
        period = np.nan_to_num(table.strictly(column, table.times(column, None), "a time"), nan=1.0)
    found = {}
    for name, synonyms in _COLUMNS.items():
        if (column := table.find(synonyms)) is None:
            continue
        parsed = table.numbers(column)
        values = table.strictly(column, table.in_header_unit(column, parsed))
        if "rate" in name and not parsed.percent.any() and "%" not in table.header[column]:
            _refuse(
                table, abs(values) > _LARGEST_RATE, "the rate seems to be in percent; put (%) in the header", column
            )
        is_filled = ~np.isnan(values)
        _refuse(table, is_filled & ~(times > 0), "a quote's expiry must be after today", time_column)
        if name.startswith("fx"):
            is_short = table.text(time_column).str.contains(_BEFORE_SPOT).to_numpy()
            _refuse(table, is_filled & is_short, "it does not run from the spot date; remove its row", time_column)
        rows = np.flatnonzero(is_filled)
        if len(rows):
            maturities = Maturities(times, when if is_dated[rows].all() else None)
            found[name] = _Column(maturities, values, period).take(rows[np.argsort(times[rows])])
    if not found:
        raise table.error(f"no column is one of {', '.join(_COLUMNS)}")
    return found


def _refuse(table: Table, is_bad: np.ndarray, cause: str, column: int) -> None:
    if is_bad.any():
        raise table.error(cause, int(is_bad.argmax()), column)


def _pip(table: Table, given: float | None) -> float | None:
    if given is not None:
        return float(as_numbers("pip", given, POSITIVE))
    column = table.find(_COLUMNS["fx_points"])
    stated = None if column is None else re.search(r"[(\[]\s*(1|0[.,]0*1)\s*[)\]]", table.header[column])
    return float(stated[1].replace(",", ".")) if stated else None


def _domestic(model: Model, columns: dict[str, _Column], notices: list[str]) -> list[Instruments]:
    for name, field in _OWN_NUMBERS.items():
        if name in columns:
            notices += [
                f"{each} is not used, since {name} gives the curve"
                for each in ("ois_rate", "swap_rate")
                if each in columns
            ]
            return [Pillars(name, "domestic", columns[name].quotes, columns[name].maturities.years, field)]
    return _with_swaps([], "domestic", ("ois_rate", "swap_rate"), model, columns, notices)


def _foreign(model: Model, columns: dict[str, _Column], pip: float | None, notices: list[str]) -> list[Instruments]:
    swap_names = "foreign_ois_rate", "foreign_swap_rate"
    forward_names = [name for name in ("fx_points", "fx_forward") if name in columns]
    if not columns.keys().isdisjoint({"zc_swap_rate", "yoy_swap_rate"}):
        if forward_names or not columns.keys().isdisjoint(swap_names):
            raise InputError("inflation swaps and a foreign currency's quotes both give the foreign curve; keep one")
        return _real(model, columns["zc_swap_rate"]) if "zc_swap_rate" in columns else []
    if "fx_points" in columns and pip is None:
        raise InputError("forward points need their size; give --pip, such as 0.0001, or 0.01 for the yen")
    forwards: list[Instruments] = [
        FxForwards.of(name, model, *columns[name][:2], pip if name == "fx_points" else None) for name in forward_names
    ]
    return _with_swaps(forwards, "foreign", swap_names, model, columns, notices)


def _real(model: Model, swaps: _Column) -> list[Instruments]:
    if model.conventions is None or model.conventions.inflation is None or swaps.maturities.when is None:
        return [Pillars("zc_swap_rate", "foreign", swaps.quotes, swaps.maturities.years, "zc_swap_rates")]
    return [LaggedInflationSwaps.of("zc_swap_rate", model, swaps.maturities, swaps.quotes)]


def _with_swaps(
    shorter: list[Instruments],
    side: str,
    names: tuple[str, ...],
    model: Model,
    columns: dict[str, _Column],
    notices: list[str],
) -> list[Instruments]:
    """Each column extends the curve beyond those before it, since they may differ by a basis."""
    instruments = list(shorter)
    for name in filter(columns.__contains__, names):
        column = columns[name]
        reach = max((each.pillars.max() for each in instruments), default=0.0)
        is_beyond = ParSwaps.of(name, side, model, *column).pillars > reach + (1 / 52 if instruments else 0)
        if not is_beyond.all():
            notices.append(f"{name} is used only beyond {reach:.3g} years, where {instruments[-1].name} ends")
        if is_beyond.any():
            instruments.append(ParSwaps.of(name, side, model, *column.take(np.flatnonzero(is_beyond))))
    return instruments
