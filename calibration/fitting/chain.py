"""A book's risk to the quotes as a desk books them, back through a chain of fits."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
from jax import Array

from calibration.fitting.adjoint import FitRisk, WayBack
from calibration.fitting.bootstrap import Curves, back_through_curves, pillar_names
from calibration.fitting.result import Fit
from calibration.fitting.risk import back_through, solution_of, value_and_gradient
from calibration.quotes import VanillaQuotes
from jaxpricer import Product, parameters
from jaxpricer.core import InputError
from jaxpricer.models import with_unchecked_parameters


class Row(NamedTuple):
    """A quote as a desk books it."""

    step: str
    type: str
    expiry: float
    tenor: float | None
    strike: float | None
    quote: float


class ChainRisk(NamedTuple):
    by_row: np.ndarray
    by_target: np.ndarray
    """To the last fit's quotes, each at its strike."""
    smile_deltas: np.ndarray
    """What is added to the model's delta if the last fit's volatilities are held by strike, and by delta."""


def chain_risk(steps: Sequence[Curves | Fit], book: Product | Iterable[Product]) -> pl.DataFrame:
    """A book's derivative in every quote of a chain of fits, as the later steps are taken again.

    An FX table's rows are its ATM volatilities, risk reversals and butterflies, whose strikes move with them and with
    the curves. Swaptions that are quoted at the money stay there. Nothing is fitted again: as in `quote_risk`, each
    step is differentiated implicitly, and a parameter on a bound stays there.

    Args:
        steps: In order: any `Curves`, and then fits, each of which started from the model before it.
        book: The trades, which are valued on the last model.

    Returns:
        A row for each quote, with its `step`, `type`, `expiry`, `tenor`, `strike`, the `quote`, and the `sensitivity`:
        in domestic currency, for a rise of 1 in the quote. That is 10,000 bp of a rate or a volatility.

    Examples:
        >>> import calibration
        >>> import jaxpricer as jp
        >>> start = jp.Hybrid(spot=100.0, volatility=jp.Constant(sigma=0.3), domestic=jp.Rates(rate=0.03))
        >>> fit = calibration.calibrate(start, calibration.Quotes(expiry=[1.0, 2.0], strike=100.0, vol=[0.21, 0.19]))
        >>> calibration.chain_risk([fit], jp.European(strike=100.0, expiry=1.0))["sensitivity"].round(2).to_list()
        [19.33, 19.33]
    """
    chain = Chain(steps)
    _, gradient = value_and_gradient(chain.model, book, chain.method)
    return chain.table(chain.back(gradient).by_row)


class Chain:
    """Each step is differentiated once, for any number of books."""

    def __init__(self, steps: Sequence[Curves | Fit], with_deltas: bool = False, given: Iterable[str] = ()) -> None:
        """`given` names parameters that other chains found, and in which `back_to_the_start` is to differentiate."""
        is_chain = isinstance(steps, Sequence) and len(steps) > 0 and isinstance(steps[0], Curves | Fit)
        if not is_chain or not all(isinstance(step, Fit) for step in steps[1:]):
            raise InputError("the steps must be a list of fits, which may begin with the result of build_curves")
        solutions = [solution_of(step) for step in steps if isinstance(step, Fit)]
        last = steps[-1]
        assert last.model is not None
        self.steps = steps
        self.model = last.model
        self.method = solutions[-1].method if solutions else "auto"
        self.has_deltas = with_deltas and isinstance(last, Fit) and isinstance(last.quotes.kind, VanillaQuotes)
        self.earlier = _found_before_each(steps, given)
        self.curves = steps[0] if isinstance(steps[0], Curves) else None

    @functools.cached_property
    def _links(self) -> list[_Link]:
        names = parameters(self.model)
        links = []
        for step, before in zip(self.steps, self.earlier, strict=True):
            if isinstance(step, Fit):
                held = [name for name in before if name in names and name not in step.parameters]
                has_spot = self.has_deltas and step is self.steps[-1] and "spot" not in step.parameters
                links.append(_Link(step, list(before), held, back_through(step, held + ["spot"] * has_spot)))
        return links

    @functools.cached_property
    def _through_curves(self) -> Callable[[Mapping[str, float]], np.ndarray]:
        return (lambda _: np.zeros(0)) if self.curves is None else back_through_curves(self.curves)

    @property
    def rows(self) -> list[Row]:
        instruments = () if self.curves is None else (*self.curves._instruments, *self.curves._overnight)
        rows = [
            Row("curves", each.name, pillar, None, None, quote)
            for each in instruments
            for pillar, quote in zip(each.pillars, each.quotes, strict=True)
        ]
        return rows + [row for link in self._links for row in link.rows]

    def table(self, sensitivities: np.ndarray) -> pl.DataFrame:
        schema = {name: pl.String if name in ("step", "type") else pl.Float64 for name in Row._fields}
        rows = pl.DataFrame(self.rows, schema=schema, orient="row")
        return rows.with_columns(sensitivity=pl.Series(sensitivities, dtype=pl.Float64)).fill_nan(None)

    def back(self, gradient: Mapping[str, float], is_rough: bool = False) -> ChainRisk:
        """From a value's derivatives in the last model's parameters."""
        return self.back_to_the_start(gradient, is_rough)[0]

    def back_to_the_start(self, gradient: Mapping[str, float], is_rough: bool) -> tuple[ChainRisk, dict[str, float]]:
        """With the derivatives in the given parameters, as every step is taken again."""
        by_step = []
        last = ChainRisk(np.zeros(0), np.zeros(0), np.zeros(2))
        for link in self._links[::-1]:
            risk = link.way_back(gradient, is_rough)
            if link is self._links[-1]:
                by_strike = risk.held.get("spot", 0.0)
                by_delta = by_strike + risk.log_strikes.sum() / float(self.model.spot_or_one)
                last = last._replace(by_target=risk.targets, smile_deltas=np.array([by_strike, by_delta]))
            by_row, through_strikes = link.booked(risk)
            by_step.append(by_row)
            # What this step fitted again has forgotten its earlier value.
            direct = {name: gradient.get(name, 0.0) + risk.held[name] for name in link.held}
            gradient = {name: direct.get(name, 0.0) + through_strikes.get(name, 0.0) for name in link.before}
        by_row = np.concatenate([self._through_curves(gradient), *by_step[::-1]])
        return last._replace(by_row=by_row), {name: gradient[name] for name in self.earlier[0]}


def found_by(step: Curves | Fit) -> list[str]:
    return pillar_names(step) if isinstance(step, Curves) else list(step.parameters)


def _found_before_each(steps: Sequence[Curves | Fit], given: Iterable[str]) -> list[dict[str, float]]:
    """For each step, the parameters that earlier ones found. It must have held each of them, or fitted it again."""
    by_step = [parameters(step.model) for step in steps if step.model is not None]
    found = {
        name: float(by_step[-1][name])
        for name in given
        if all(values.get(name) == by_step[-1][name] for values in by_step)
        and not any(name in found_by(step) for step in steps)
    }
    before_each = []
    for number, step in enumerate(steps, 1):
        before_each.append(found)
        assert step.model is not None
        values = parameters(step.model)
        own = found_by(step)
        kept = {}
        for name, value in found.items():
            if any(each == name or each.startswith(f"{name}.") for each in own):
                continue
            if name not in values or values[name] != value:
                raise InputError(
                    f"step {number} does not keep {name} as the steps before it left it; start each fit from the model "
                    "before it, and keep that model's forwards (--forwards model)"
                )
            kept[name] = value
        found = kept | {name: float(values[name]) for name in own}
    return before_each


class _Link:
    """A fit in a chain, and the way from its quotes at their strikes to those that were booked."""

    def __init__(self, fit: Fit, before: list[str], held: list[str], way_back: WayBack) -> None:
        assert fit.model is not None
        self.fit = fit
        self.before = before
        self.held = held
        self.way_back = way_back
        self.rows: list[Row] = []
        self.smiles: list[tuple[np.ndarray, np.ndarray]] = []
        quotes = fit.quotes
        step = f"{quotes.side} rates" if quotes.kind.fits_rates else "volatility"
        self.is_booked = np.zeros(len(quotes), bool)
        for quoted in quotes._smiles:
            points = quoted.smile()
            matches = (quotes.strike == points.strikes[:, None]) & (fit.market_vol == points.vols[:, None])
            matches &= (quotes.expiry == quoted.times.expiry) & ~self.is_booked
            matches &= matches.cumsum(1) == 1
            self.is_booked |= matches.any(0)
            self.smiles.append((matches, quoted.slopes()))
            if matches.any():
                expiry = quoted.times.expiry
                self.rows += [Row(step, name, expiry, None, None, quote) for name, quote in quoted.quotes.items()]
        strikes = quotes.kind.strikes(fit.model)
        for row in np.flatnonzero(~self.is_booked):
            tenor = None if quotes.tenor is None else quotes.tenor[row]
            self.rows.append(
                Row(step, str(quotes.type[row]), quotes.expiry[row], tenor, strikes[row], fit.market_vol[row])
            )
        swap_rates = sorted((quotes.yoy_swap_rates or {}).items())
        self.rows += [Row(step, "yoy_swap", expiry, None, None, rate) for expiry, rate in swap_rates]

    def booked(self, risk: FitRisk) -> tuple[np.ndarray, dict[str, float]]:
        """The risk to its rows, and what reaches the earlier steps' curves through the strikes of an FX table."""
        quotes = self.fit.quotes
        by_quote, by_swap = np.split(risk.targets, [len(quotes)])
        by_row = []
        by_forward_and_discount = []
        for matches, slopes in self.smiles:
            by_point = np.array([matches @ risk.log_strikes[: len(quotes)], matches @ by_quote])
            *own, by_forward, by_discount = (slopes * by_point[None]).sum((1, 2))
            by_forward_and_discount.append([by_forward, by_discount])
            if matches.any():
                by_row += own
        found = np.concatenate([by_row, by_quote[~self.is_booked], by_swap])
        if not self.smiles or not self.before or quotes.forward is not None:
            return found, {}
        return found, {name: float((own * by_forward_and_discount).sum()) for name, own in self._forward_slopes.items()}

    @functools.cached_property
    def _forward_slopes(self) -> dict[str, np.ndarray]:
        """Of each smile's forward and foreign discount factor, in what the earlier steps found."""
        model = self.fit.model
        assert model is not None

        def forwards(numbers: dict[str, Array]) -> Array:
            moved = with_unchecked_parameters(model, numbers)
            return jnp.stack([quoted.times.forward_and_discount(moved) for quoted in self.fit.quotes._smiles])

        numbers = {name: number for name, number in parameters(model).items() if name in self.before}
        return jax.device_get(jax.jit(jax.jacrev(forwards))(numbers))
