"""`calibrate`."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

import jaxpricer as jp
from calibration import inflation, space, start
from calibration.objective import MARGIN, Objective, Truth
from calibration.quotes import Quotes, arbitrage_notices
from calibration.result import Fit
from jaxpricer import extension as ext

FITS = ("constant", "per-expiry", "term-structure")
_MOST_ROUNDS = 15
_SETTLED = 1e-4  # volatility points, which is 0.01 bp
_STIFF = (300.0, 30.0)  # smoothness on the way to a term structure, in bp


def calibrate(
    model: Any,
    quotes: Quotes,
    method: ext.Method = "auto",
    *,
    fit: str = "constant",
    jumps: bool = False,
    free: Iterable[str] | None = None,
    fixed: Iterable[str] = (),
    bounds: Mapping[str, tuple[float, float]] | None = None,
    smoothness: float = 0.0,
    pull: float = 0.0,
    prior: Any = None,
    starts: int = 1,
    optimiser: Any = None,
    max_iterations: int | None = None,
    progress: Callable[[str], None] = lambda _: None,
) -> Fit:
    """Minimise the weighted squares of the implied-volatility errors, from `model` as the start.

    Args:
        fit: "constant" keeps the model's structure; "per-expiry" fits a model to each expiry; "term-structure" gives
            one model a piece for each expiry.
        jumps: Fit the jumps too, adding them if the model has none.
        free: Dotted names, or heads of names such as "d1". By default the volatility's.
        fixed: Taken out of the free ones.
        bounds: `(low, high)` by name or head.
        smoothness: The error, in bp, that a typical step of a factor e between neighbouring pieces is worth.
        pull: The same for a typical move away from `prior`, which is the start unless given.
        starts: How many to run together: the model, one read off the quotes, and seeded ones around that.
        optimiser: Any optax optimiser. By default, Levenberg-Marquardt.
        progress: Is told what is being done.
    """
    if not isinstance(model, ext.Model) or not isinstance(quotes, Quotes):
        raise jp.InputError("calibrate takes a model and then Quotes, such as those from load_quotes")
    if fit not in FITS:
        raise ext.unknown("fit", fit, FITS)
    if ext.simulation(method):
        raise jp.InputError("calibration needs derivatives, which simulation refuses; choose a Fourier method")
    max_iterations = (300 if optimiser is None else 5000) if max_iterations is None else max_iterations
    for name, count in (("starts", starts), ("max_iterations", max_iterations)):
        ext.check_count(name, count, 1)
    strengths = [ext.as_numbers(name, v, ext.NON_NEGATIVE) for name, v in (("smoothness", smoothness), ("pull", pull))]

    model, notices = _with_market(model, quotes, method)
    plain = model
    ends = space.piece_ends(quotes.expiry) if fit == "term-structure" else np.median(quotes.expiry, keepdims=True)
    if jumps:
        short, long, _ = start.typical_vols(model, quotes)
        model = space.with_jumps(model, ends, np.interp(ends, np.sort(quotes.expiry)[[0, -1]], [short, long]))
    model = space.with_term_structure(model, ends, jumps)
    model, names = space.matching(
        model, space.default_free(model, jumps, fit == "term-structure") if free is None else free
    )
    names += space.matching(model, ["jumps"] * jumps + ["foreign.zc_swap_rates"] * bool(quotes.yoy_swap_rates))[1]
    held = space.matching(model, fixed)[1]
    names = [name for name in jp.parameters(model) if name in names and name not in held]
    if not names:
        raise jp.InputError("no parameter is free")
    if getattr(model, "jumps", None) and not any(name.startswith("jumps") for name in names):
        notices.append("the model's jumps are held; ask for jumps to fit them")
    region = space.space_of(model, names, bounds or {})
    centre = _point(model if prior is None else space.with_term_structure(prior, ends, jumps), names, region)
    # A term structure that starts flat is let go by degrees, which keeps it out of wild local minima.
    is_new = jp.parameters(plain).keys() != jp.parameters(model).keys()
    stages = [stiff for stiff in _STIFF[jumps:] if fit == "term-structure" and is_new and stiff > smoothness]
    warm_ups = [space.penalties(names, centre, stiff, pull) for stiff in stages]

    def run(some: Quotes, tell: Callable[[str], None]) -> Fit:
        objective = Objective(model, some, names, region, space.penalties(names, centre, *strengths), method, optimiser)
        return _fit(objective, _starts(objective, starts), warm_ups, max_iterations, tell)

    result = _per_expiry(quotes, run, progress) if fit == "per-expiry" else run(quotes, progress)
    return dataclasses.replace(result, notices=(*notices, *result.notices))


def _with_market(model: ext.Model, quotes: Quotes, method: ext.Method) -> tuple[ext.Model, list[str]]:
    notices = list(quotes.notices)
    if quotes.forward is not None:
        model, given = inflation.with_forwards(model, quotes.expiry, quotes.forward), model
        notices += ["the foreign curve was replaced by the one that gives the quotes' forwards"] * (model is not given)
    if quotes.yoy_swap_rates:
        times, rates = np.array(sorted(quotes.yoy_swap_rates.items())).T
        model = inflation.with_foreign(model, times=times, zc_swap_rates=rates)
    return model, notices + arbitrage_notices(quotes, model)


def _point(model: ext.Model, names: list[str], region: space.Space) -> np.ndarray:
    model, names = ext.resolve(model, names)
    values = jp.parameters(model)
    return region.coordinates(np.clip([values[name] for name in names], region.low, region.high))


def _starts(objective: Objective, count: int) -> np.ndarray:
    names, region = objective.names, objective.space
    own = _point(objective.model, names, region)
    if count == 1:
        return own[None]
    read = _point(start.guess(objective.model, objective.quotes, names), names, region)
    stems = np.unique([name.split(".values")[0] for name in names], return_inverse=True)[1]
    noise = np.random.default_rng(0).normal(size=(count - 2, len(names)))[:, stems] * ~np.char.startswith(
        names, "foreign"
    )
    return np.clip([own, read, *(read + 0.7 * noise)], region.coordinates(region.low), region.coordinates(region.high))


def _fit(objective: Objective, starts: np.ndarray, warm_ups: list[Any], limit: int, tell: Callable[[str], None]) -> Fit:
    """Descend on the fast residuals, measure how far the true ones are from them, and repeat until that settles."""
    weight, iterations = objective.inputs.weight, 0
    correction, rows = np.zeros(len(weight)), slice(len(weight))
    tell("compiling and fitting")
    with ThreadPoolExecutor(1) as beside:  # the two long compilations share the wait
        beside.submit(objective.compile_truth)
        for penalty in warm_ups:
            outcome = objective.descend(starts, correction, min(limit, 40), penalty=penalty)
            starts, iterations = np.broadcast_to(outcome.point, starts.shape), iterations + outcome.iterations
        outcome = objective.descend(starts, correction, limit)
    best: Any = None
    for turn in range(_MOST_ROUNDS):
        outcome = objective.descend(starts, correction, limit) if turn else outcome
        if not np.isfinite(outcome.loss) and best is None:
            _explain_failure(objective, objective.truth(objective.model_at(starts[0])))
        starts, iterations = np.broadcast_to(outcome.point, starts.shape), iterations + outcome.iterations
        tell(f"repricing, round {turn + 1}: {100 * np.linalg.norm(outcome.residuals[rows]):.2f} bp")
        truth = objective.truth(objective.model_at(outcome.point))
        if (truth.status == jp.Status.DIVERGES).any():
            _explain_failure(objective, truth)
        gap = np.nan_to_num(weight * truth.errors - outcome.residuals[rows])
        loss = outcome.loss + gap @ (gap + 2 * outcome.residuals[rows])
        settled = np.linalg.norm(gap) <= _SETTLED + 2e-4 * np.sqrt(outcome.loss)
        # In a flat valley the parameters may drift on while the fit no longer changes.
        settled |= best is not None and abs(loss - best[0]) < 1e-3 * loss and np.linalg.norm(gap) < 0.02 * np.sqrt(loss)
        if best is None or settled or loss < best[0]:
            best = loss, outcome, truth, correction
        if settled:
            break
        correction = correction + gap / np.where(weight > 0, weight, 1) * (1 if turn < 5 else 0.5)
    _, outcome, truth, correction = best
    return _conclude(objective, outcome, truth, correction, bool(settled), int(iterations))


def _explain_failure(objective: Objective, truth: Truth) -> None:
    if truth.status.any():
        row = int(truth.status.argmax())
        where = f"expiry {objective.quotes.expiry[row]:g} and strike {objective.quotes.strike[row]:g}"
        raise jp.PricingError(f"the quote at {where} cannot be priced: {jp.Status(truth.status[row]).message}")
    raise jp.PricingError("the start gives no usable volatilities; start nearer, or from calibration.guess (--guess)")


def _conclude(
    objective: Objective, outcome: Any, truth: Truth, correction: np.ndarray, settled: bool, iterations: int
) -> Fit:
    names, quotes, z = objective.names, objective.quotes, outcome.point
    model = jp.with_parameters(objective.model_at(z), {})
    if quotes.yoy_swap_rates:
        model = inflation.strip(model, quotes.yoy_swap_rates, objective.method)
        truth = objective.truth(model)
    bound = np.logical_or(*objective.space.on_bounds(z))
    if space.moves_matrix(model, names) and (np.asarray(ext.correlation_room(model)) < MARGIN).any():
        bound |= np.array([name.startswith("correlation") or ".rho" in name for name in names])

    # The covariance of z, from the quotes alone. With no residual to go by, noise of 1 bp decides identification.
    jacobian, count = outcome.jacobian[: len(correction), ~bound], np.count_nonzero(objective.inputs.weight)
    _, singular, axes = np.linalg.svd(np.vstack([jacobian, 1e-12 * np.eye(jacobian.shape[1])]), full_matrices=False)
    spread = np.full(len(names), np.nan)
    spread[~bound] = np.sqrt(((axes / singular[:, None]) ** 2).sum(0))
    spare, squares = count - jacobian.shape[1], np.nansum((objective.inputs.weight * truth.errors) ** 2)
    noise = np.sqrt(squares / spare) if spare > 0 else np.nan
    vague = spread * np.fmax(noise, 0.01 / np.sqrt(count)) > 1
    errors = spread * noise * objective.space.unit * np.cosh(z)

    lost = np.isnan(truth.errors[: len(quotes)]) & (quotes.weight > 0)
    notices = [
        f"{lost.sum()} quotes have no volatility under the fitted model, and are left out of its error"
    ] * lost.any().item()
    notices += ["the optimiser stopped short of a minimum; try more iterations or starts"] * (not outcome.converged)
    notices += ["the correction from the fast approximation to the true model did not settle"] * (not settled)
    values = jp.parameters(model)
    return Fit(
        model=model,
        quotes=quotes,
        market_vol=truth.market_vol,
        model_vol=truth.model_vol,
        model_price=truth.price,
        converged=bool(outcome.converged and settled and not truth.status.any() and not lost.all()),
        iterations=iterations,
        parameters={name: float(values[name]) for name in names},
        standard_errors=dict(zip(names, errors.tolist(), strict=True)),
        on_bounds=tuple(np.array(names)[bound].tolist()),
        unidentified=tuple(np.array(names)[vague].tolist()),
        notices=tuple(notices),
        _solution=(objective, z, correction, bound),
    )


def _per_expiry(quotes: Quotes, run: Callable[..., Fit], progress: Callable[[str], None]) -> Fit:
    slices, columns = {}, {name: np.full(len(quotes), np.nan) for name in ("market_vol", "model_vol", "model_price")}
    for expiry in np.unique(quotes.expiry[quotes.weight > 0]).tolist():
        rows = np.flatnonzero(quotes.expiry == expiry)
        slices[expiry] = run(quotes._subset(rows), lambda text, expiry=expiry: progress(f"expiry {expiry:.4g}: {text}"))
        for name, column in columns.items():
            column[rows] = getattr(slices[expiry], name)
    return Fit(
        model=None,
        quotes=quotes,
        converged=all(part.converged for part in slices.values()),
        iterations=sum(part.iterations for part in slices.values()),
        slices=slices,
        notices=tuple(f"expiry {expiry:.4g}: {notice}" for expiry, part in slices.items() for notice in part.notices),
        **columns,  # type: ignore[arg-type]
    )
