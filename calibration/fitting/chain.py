"""A book's risk to the quotes as a desk books them, back through a chain of fits."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
from jax import Array

from calibration.fitting.adjoint import FitRisk
from calibration.fitting.bootstrap import Curves, pillar_names, risk_to_instruments
from calibration.fitting.result import Fit
from calibration.fitting.risk import QuoteRisk, as_quote_risk, back_through, solution_of, value_and_gradient
from calibration.quotes.smiles import FxTimes
from jaxpricer import Model, Product, parameters
from jaxpricer.core import InputError
from jaxpricer.models import with_unchecked_parameters


class _Row(NamedTuple):
    step: str
    type: str
    expiry: float
    tenor: float | None
    strike: float | None
    quote: float
    sensitivity: float


class ChainRisk(NamedTuple):
    table: pl.DataFrame
    last: QuoteRisk
    """To the last fit's quotes, each at its strike."""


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
    return trace_back(steps, book).table


def trace_back(steps: Sequence[Curves | Fit], book: Product | Iterable[Product]) -> ChainRisk:
    is_chain = isinstance(steps, Sequence) and len(steps) > 0 and isinstance(steps[0], Curves | Fit)
    if not is_chain or not all(isinstance(step, Fit) for step in steps[1:]):
        raise InputError("the steps must be a list of fits, which may begin with the result of build_curves")
    fits = [step for step in steps if isinstance(step, Fit)]
    solutions = [solution_of(fit) for fit in fits]
    earlier = _found_before_each(steps)
    assert steps[-1].model is not None
    value, gradient = value_and_gradient(steps[-1].model, book, solutions[-1].method if fits else "auto")
    rows: list[_Row] = []
    last = QuoteRisk(value, np.zeros(0), {})
    for step, before in zip(steps[::-1], earlier[::-1], strict=True):
        if isinstance(step, Curves):
            rows = _curve_rows(step, gradient) + rows
            continue
        held = [name for name in before if name in gradient and name not in step.parameters]
        risk = back_through(step, gradient, held)
        if step is steps[-1]:
            last = as_quote_risk(step, value, risk)
        own_rows, through_strikes = _fit_rows(step, risk, before)
        rows = own_rows + rows
        # What this step fitted again has forgotten its earlier value.
        direct = {name: gradient[name] + risk.held[name] for name in held}
        gradient = {name: direct.get(name, 0.0) + through_strikes.get(name, 0.0) for name in before}
    schema = {name: pl.String if name in ("step", "type") else pl.Float64 for name in _Row._fields}
    return ChainRisk(pl.DataFrame(rows, schema=schema, orient="row").fill_nan(None), last)


def _found_before_each(steps: Sequence[Curves | Fit]) -> list[dict[str, float]]:
    """For each step, the parameters that earlier ones found. It must have held each of them, or fitted it again."""
    found: dict[str, float] = {}
    before_each = []
    for number, step in enumerate(steps, 1):
        before_each.append(found)
        assert step.model is not None
        values = parameters(step.model)
        own = pillar_names(step) if isinstance(step, Curves) else list(step.parameters)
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


def _curve_rows(curves: Curves, gradient: dict[str, float]) -> list[_Row]:
    risk = iter(risk_to_instruments(curves, gradient))
    return [
        _Row("curves", each.name, pillar, None, None, quote, next(risk))
        for each in curves._instruments
        for pillar, quote in zip(each.pillars, each.quotes, strict=True)
    ]


def _fit_rows(fit: Fit, risk: FitRisk, before: dict[str, float]) -> tuple[list[_Row], dict[str, float]]:
    """And what reaches the earlier steps' curves through the strikes of an FX table."""
    quotes = fit.quotes
    assert fit.model is not None
    step = f"{quotes.side} rates" if quotes.kind.fits_rates else "volatility"
    rows = []
    by_forward_and_discount = []
    is_booked = np.zeros(len(quotes), bool)
    for quoted in quotes._smiles:
        points = quoted.smile()
        matches = (quotes.strike == points.strikes[:, None]) & (fit.market_vol == points.vols[:, None])
        matches &= (quotes.expiry == quoted.times.expiry) & ~is_booked
        matches &= matches.cumsum(1) == 1
        is_booked |= matches.any(0)
        by_point = np.array([matches @ risk.log_strikes[: len(quotes)], matches @ risk.targets[: len(quotes)]])
        *by_quote, by_forward, by_discount = (quoted.slopes() * by_point[None]).sum((1, 2))
        by_forward_and_discount.append([by_forward, by_discount])
        if matches.any():
            for (name, quote), slope in zip(quoted.quotes.items(), by_quote, strict=True):
                rows.append(_Row(step, name, quoted.times.expiry, None, None, quote, slope))
    strikes = quotes.kind.strikes(fit.model)
    for row in np.flatnonzero(~is_booked):
        tenor = None if quotes.tenor is None else quotes.tenor[row]
        terms = quotes.expiry[row], tenor, strikes[row]
        rows.append(_Row(step, str(quotes.type[row]), *terms, fit.market_vol[row], risk.targets[row]))
    swap_rates = sorted((quotes.yoy_swap_rates or {}).items())
    for (expiry, rate), slope in zip(swap_rates, risk.targets[len(quotes) :], strict=True):
        rows.append(_Row(step, "yoy_swap", expiry, None, None, rate, slope))
    if not quotes._smiles or not before or quotes.forward is not None:
        return rows, {}
    times = [quoted.times for quoted in quotes._smiles]
    return rows, _through_forwards(fit.model, times, np.array(by_forward_and_discount), list(before))


def _through_forwards(model: Model, times: list[FxTimes], slopes: np.ndarray, names: list[str]) -> dict[str, float]:
    def value(numbers: dict[str, Array]) -> Array:
        moved = with_unchecked_parameters(model, numbers)
        return (jnp.stack([each.forward_and_discount(moved) for each in times]) * slopes).sum()

    numbers = {name: number for name, number in parameters(model).items() if name in names}
    return {name: float(slope) for name, slope in jax.device_get(jax.jit(jax.grad(value))(numbers)).items()}
