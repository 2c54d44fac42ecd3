"""`calibrate`."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Mapping

import numpy as np
import optax

from calibration.fitting import assumptions, structure
from calibration.fitting.conclusion import conclude
from calibration.fitting.leverage.ordinary import OrdinaryRounds, within_ordinary_ranges
from calibration.fitting.leverage.stage import Settings, fit_leverage
from calibration.fitting.notices import can_be_levered
from calibration.fitting.objective import Objective
from calibration.fitting.per_expiry import Progress, per_expiry
from calibration.fitting.posing import free_parameters, meet_the_market, what_is_held, with_pieces, with_structure
from calibration.fitting.result import Fit, FitInterrupted
from calibration.fitting.rounds import Rounds
from calibration.fitting.space import Penalty, Space
from calibration.fitting.start import starting_points
from calibration.quotes import Quotes
from jaxpricer import Hybrid, Model, Rates, parameters
from jaxpricer.core import NON_NEGATIVE, InputError, as_numbers, check_count, unknown
from jaxpricer.core.node import with_fields
from jaxpricer.core.types import is_traced
from jaxpricer.engines import Method
from jaxpricer.models.cross_asset import require_one_index
from jaxpricer.models.model import why_no_transform
from jaxpricer.verbs import Pricer
from jaxpricer.verbs.pricer import as_model

FITS = ("constant", "per-expiry", "term-structure", "leverage")
LOSSES = ("squares", "robust")

# The smoothness, in bp, by which a new term structure is let go, which keeps it out of wild local minima. New jumps
# start with a term structure of their own, which the stiffest would flatten.
_WARM_UP_SMOOTHNESS = (300.0, 30.0)
_WARM_UP_SMOOTHNESS_WITH_JUMPS = (30.0,)
_LEAST_PATHS = 1024


def calibrate(
    model: Model | Rates,
    quotes: Quotes,
    method: Method = "auto",
    *,
    fit: str = "constant",
    jumps: bool = False,
    free: Iterable[str] | None = None,
    fixed: Iterable[str] = (),
    bounds: Mapping[str, tuple[float, float]] | None = None,
    smoothness: float = 0.0,
    pull: float = 0.0,
    prior: Model | None = None,
    starts: int = 1,
    optimiser: optax.GradientTransformation | None = None,
    max_iterations: int | None = None,
    progress: Progress = lambda _: None,
    loss: str = "squares",
    mixing: float = 1.0,
    paths: int | None = None,
) -> Fit:
    """Minimise the weighted mean square of the errors in implied volatility.

    Args:
        model: The start, and all that is not fitted. For quotes on interest rates, a `Rates` will do.
        quotes: Such as those of `load_quotes`.
        method: By which the fitted model is repriced, or before a leverage its first stage. Any but simulation.
        fit: "constant" keeps the model's structure; "per-expiry" fits a model to each expiry; "term-structure" gives
            one model a piece for each expiry; "leverage" fits ordinary parameters, and then a `Leverage`.
        jumps: Whether to fit the jumps too, adding them if the model has none.
        free: Dotted names, or their prefixes, such as "d1". By default the volatility's; or for quotes on
            interest rates, their side's factors and the correlations among those.
        fixed: Taken out of the free ones. With `["volatility"]`, a leverage is fitted over the model as it stands.
        bounds: `(low, high)` by name or prefix, in place of those that the fields declare.
        smoothness: The error, in bp, that a typical step of a factor e between neighbouring pieces is worth. For a
            leverage, that which a roughness of 1 is worth; with 0, the quotes' own noise decides.
        pull: The same for a typical move away from `prior`.
        prior: Yesterday's model. By default the start.
        starts: How many to run together: the model, one read off the quotes, and seeded ones around that.
        optimiser: An optax optimiser that needs no more than the gradient, the loss and its function. By default,
            `levenberg_marquardt`.
        max_iterations: For each descent. By default 300, or 5,000 with an optimiser of your own.
        progress: Is told what is being done, and each round's rms error as `Fit.rmse` measures it.
        loss: "squares"; or "robust", for Cauchy's loss, under which a few junk quotes hardly move the fit.
        mixing: The factor on the volatility's `sigma` before a leverage is fitted. With 0 it is a local volatility.
        paths: Fit a leverage by simulation on so many, and measure its errors on a quarter as many others. By default
            it is fitted on a grid, or with rate factors on up to 1,048,576 paths.

    Returns:
        The fitted model, its errors, and how far to trust them.

    Raises:
        FitInterrupted: For Ctrl-C, with the best fit so far.

    Examples:
        >>> import calibration
        >>> import jaxpricer as jp
        >>> start = jp.Hybrid(spot=100.0, volatility=jp.Constant(sigma=0.3), domestic=jp.Rates(rate=0.03))
        >>> fit = calibration.calibrate(start, calibration.Quotes(expiry=[1.0, 2.0], strike=100.0, vol=[0.21, 0.19]))
        >>> round(fit.parameters["volatility.sigma"], 6)
        0.2
    """
    if not isinstance(model, Model | Rates) or not isinstance(quotes, Quotes):
        raise InputError("calibrate takes a model and then Quotes, such as those from load_quotes")
    for what, choice, choices in (("fit", fit, FITS), ("loss", loss, LOSSES)):
        if choice not in choices:
            raise unknown(what, choice, choices)
    given = as_model(model)
    require_one_index(given, "calibration")
    if is_traced(given):
        raise InputError("calibrate cannot be traced; calibration.calibrator gives a fit for jit, vmap and grad")
    second_stage = _leverage_settings(given, quotes, fit, mixing, paths)
    model = _without_leverage(given, quotes, fit)
    if why_no_transform(model):
        raise InputError("calibration needs Fourier prices, which cash dividends have only of the kind 'escrowed'")
    if Pricer(model, method).simulates:
        raise InputError("calibration takes its derivatives from Fourier prices, not simulation; choose such a method")
    if max_iterations is None:
        max_iterations = 300 if optimiser is None else 5000
    check_count("starts", starts, 1)
    check_count("max_iterations", max_iterations, 1)
    as_numbers("smoothness", smoothness, NON_NEGATIVE)
    as_numbers("pull", pull, NON_NEGATIVE)

    on_market, quotes, notices = meet_the_market(model, quotes)
    has_pieces = fit == "term-structure"
    ends = structure.piece_ends(quotes.kind) if has_pieces else np.median(quotes.expiry, keepdims=True)
    model = with_structure(on_market, quotes, ends, jumps)
    is_restructured = parameters(model).keys() != parameters(on_market).keys()
    model, chosen = free_parameters(model, quotes, free, fixed, jumps, has_pieces)
    notices += what_is_held(on_market, quotes, chosen, is_default=free is None and not fixed)

    if not quotes.kind.fits_rates:
        notices += assumptions.correlations_left_out(model)

    def finished(result: Fit | None) -> Fit:
        """With a leverage, if one is asked for."""
        if second_stage is not None and not (result and result.interrupted):
            settings = second_stage._replace(smoothness=smoothness / 1e4 or None, is_robust=loss == "robust")
            result = fit_leverage(
                as_model(model) if result is None else result._any_model, quotes, result, settings, progress
            )
        assert result is not None
        if quotes.kind.fits_rates and given.is_levered:
            result = _with_old_leverage(result, given)
        result = dataclasses.replace(result, notices=(*notices, *result.notices))
        if result.interrupted:
            raise FitInterrupted(result)
        progress(f"finished: rms error {1e4 * result.rmse:.2f} bp")
        return result

    if not chosen and second_stage is not None:
        return finished(None)
    if not chosen:
        raise InputError("no parameter is free")
    if second_stage is not None:
        model, chosen = within_ordinary_ranges(model, chosen)
    space = Space.of(model, chosen, bounds or {})
    prior = model if prior is None else with_pieces(prior, quotes, ends, jumps)
    centre = space.point_of(prior, [parameter.name for parameter in chosen])
    penalty = Penalty.of(chosen, centre, smoothness, pull)
    warm_ups = []
    if has_pieces and is_restructured and not quotes.kind.fits_rates:
        stages = _WARM_UP_SMOOTHNESS_WITH_JUMPS if jumps else _WARM_UP_SMOOTHNESS
        warm_ups = [Penalty.of(chosen, centre, stiff, pull) for stiff in stages if stiff > smoothness]

    def fit_to(some: Quotes, tell: Progress) -> Fit:
        objective = Objective(model, some, chosen, space, penalty, method, optimiser)
        points = starting_points(model, some, chosen, space, starts)
        kind = Rounds if second_stage is None else OrdinaryRounds
        rounds = kind(objective, points, max_iterations, is_robust=loss == "robust")
        try:
            rounds.run(warm_ups, tell)
            return conclude(rounds)
        except KeyboardInterrupt:
            rounds.stop()
            if rounds.best is None:
                raise
            return conclude(rounds, interrupted=True)

    return finished(per_expiry(quotes, fit_to, progress) if fit == "per-expiry" else fit_to(quotes, progress))


def _leverage_settings(model: Model, quotes: Quotes, fit: str, mixing: float, paths: int | None) -> Settings | None:
    """Checked before the first stage has taken any time."""
    if fit != "leverage":
        if mixing != 1 or paths is not None:
            raise InputError(f"mixing and paths are for the fit 'leverage', but the fit is {fit!r}")
        return None
    if not can_be_levered(model, quotes):
        raise InputError("a leverage is fitted to the calls and puts of a hybrid model, with a spot and a volatility")
    assert isinstance(model, Hybrid)
    if model.dividends is not None:
        raise InputError("a leverage is fitted only to a model without dividends on dates; give them as a yield")
    if np.ndim(as_numbers("mixing", mixing, NON_NEGATIVE)):
        raise InputError(f"mixing is {mixing!r}, but must be one number")
    model.volatility.mixed(mixing)
    if paths is not None:
        check_count("paths", paths, _LEAST_PATHS)
    return Settings(float(mixing), paths)


def _without_leverage(model: Model, quotes: Quotes, fit: str) -> Model:
    if not model.is_levered:
        return model
    if fit != "leverage" and not quotes.kind.fits_rates:
        raise InputError(
            f"the model has a leverage, which the Fourier prices of the fit {fit!r} cannot take; choose the fit "
            "'leverage', which finds a new one, or remove it from the model"
        )
    return model.without_leverage()


def _with_old_leverage(fit: Fit, given: Model) -> Fit:
    """It has no part in a fit of the rates, and is carried through."""
    assert isinstance(given, Hybrid)
    slices = {expiry: _with_old_leverage(part, given) for expiry, part in fit.slices.items()}
    model = None if fit.model is None else with_fields(fit.model, leverage=given.leverage)
    notice = "the model's leverage was fitted under the rates as they were; fit it again"
    return dataclasses.replace(fit, model=model, slices=slices, notices=(*fit.notices, notice))
