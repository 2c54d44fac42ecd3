"""The function `exposure`: its checks, its run over parts of the paths, and its result."""

from __future__ import annotations

import contextlib
import dataclasses
import hashlib
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path

import jax
import numpy as np

from jaxpricer.batch import cluster
from jaxpricer.batch.folder import AnyInputs, Folder
from jaxpricer.core.errors import InputError
from jaxpricer.core.notices import notify
from jaxpricer.core.ranges import Range, as_numbers
from jaxpricer.core.types import ArrayLike, FilePath, is_traced
from jaxpricer.counterparty import result, tables
from jaxpricer.counterparty.dates import measured_times
from jaxpricer.counterparty.netting import Netting, NettingSet
from jaxpricer.counterparty.parts import CHUNKS_IN_A_PART, Job, Outcome, Part, Tally
from jaxpricer.counterparty.portfolio import Portfolio
from jaxpricer.counterparty.result import Exposure
from jaxpricer.engines import limits
from jaxpricer.engines.simulation.exposure.book import Book, book_of
from jaxpricer.engines.simulation.exposure.recording import Chunk
from jaxpricer.engines.simulation.exposure.regression import Fit
from jaxpricer.engines.simulation.exposure.valuation import FitErrors, Training
from jaxpricer.engines.simulation.launches import Runs
from jaxpricer.engines.simulation.settings import MonteCarlo
from jaxpricer.files.tables import Reading
from jaxpricer.models import Model
from jaxpricer.models.cross_asset import CrossAsset
from jaxpricer.models.joining import as_cross_asset
from jaxpricer.models.names import names_in_whole, parameters
from jaxpricer.models.rates import Rates
from jaxpricer.products import Product
from jaxpricer.runtime import beside
from jaxpricer.verbs.pricer import as_model

DEFAULT = MonteCarlo(paths=16384, steps=12)
_MOST_DATES = 100_000  # of all netting sets
_CHUNK = 1024
_FEWEST_RUNS, _RUNS = 8, 16
_TRAINING_PATHS = 8192, 16384  # at the least and the most
_TRAINING_STREAM = 1
_WORK = "exposure_parts"


@dataclasses.dataclass(frozen=True)
class _Inputs(AnyInputs):
    trades: str
    settings: str


def exposure(
    model: Model | Rates,
    trades: FilePath | Mapping[str, Product | Iterable[Product]],
    times: ArrayLike | None = None,
    netting: NettingSet | Mapping[str, NettingSet] | None = None,
    *,
    method: MonteCarlo | None = None,
    quantile: float = 0.95,
    sensitivities: bool = False,
    folder: FilePath | None = None,
    scheduler: str | None = None,
    fixings: FilePath | None = None,
    progress: Callable[[str], None] = lambda _: None,
    **reading: str | None,
) -> Exposure:
    """Each netting set's EPE, ENE and PFE through time; and from hazard rates its CVA and DVA.

    Swaps and forwards are valued exactly on each path, and other trades by regression on paths of their own. Each path
    remembers its exercises and knock-outs, and a swaption that is exercised becomes its swap.

    Args:
        model: A `CrossAsset`, a `Hybrid`, or rates alone.
        trades: A trades file, whose column `netting_set` groups them; or each netting set's products, by its name.
        times: In years. By default 60, evenly to the last payment. A CVA covers the whole life, whatever they are.
        netting: The credit and the collateral: one `NettingSet` for all, or one for each by its name.
        method: Its `key`, `paths`, `steps` and `scheme` are used. By default 16,384 paths and 12 steps a year.
        quantile: That of the PFE.
        sensitivities: Whether to find those of the CVA and the DVA to every parameter, by one reverse pass for each.
        folder: Where the tables and the plot go. The same call resumes an unfinished one.
        scheduler: The address of a dask.distributed scheduler, whose workers share the folder.
        fixings: A table of the past, for a file's seasoned trades.
        progress: Is told what is being done.
        **reading: As for `run_batch`.

    Returns:
        The tables. Check `ok` before you use them.

    Examples:
        >>> import jaxpricer as jp
        >>> model = jp.Hybrid(spot=100.0, volatility=jp.Constant(sigma=0.2), domestic=jp.Rates(rate=0.03))
        >>> found = jp.exposure(model, {"bank": jp.Forward(strike=100.0, expiry=2.0)}, times=[1.0])
        >>> round(found.profile["epe"][0], 1)
        11.0
    """
    given = as_model(model)
    whole = as_cross_asset(given, "an exposure")
    settings = _checked_settings(method, quantile, scheduler, folder)
    portfolio = _portfolio(trades, given, fixings, reading)
    sets = _netting_sets(portfolio, netting)
    holdings = portfolio.holdings(whole)
    every_time, reported = measured_times(times, np.unique([holding.last_date for holding in holdings]))
    terms = Netting.of(list(sets.values()), every_time)
    differentiated = tuple(np.flatnonzero(terms.losses.any((1, 2))).tolist()) if sensitivities else ()
    if sensitivities and not differentiated:
        raise InputError("the sensitivities are those of the CVA and the DVA, so they need a hazard rate above 0")
    _check_size(len(sets), len(terms.dates), len(reported) * settings.paths)
    places = {name: place for place, name in enumerate(sets)}
    book = book_of(whole, settings, holdings, np.array([places[name] for name in portfolio.set_names]), terms.dates)
    runs = _runs(book, settings.key, settings.paths, stream=0)
    target = None
    if folder is not None:
        options = settings.paths, settings.steps, settings.scheme, runs.keys, terms, reported, differentiated
        inputs = _Inputs(_digest(given), _digest((portfolio.set_names, holdings)), _digest(options))
        target = Folder[AnyInputs](Path(folder).resolve() / _WORK, inputs)
        target.clear_if_finished_with_others()
    with contextlib.nullcontext() if target is None else target.claimed():
        progress("fitting the regressions")
        on_curves = np.where([bool(holding.streams) for holding in holdings], np.nan, book.linear_paid[:, -1])
        true_prices = beside.started(lambda: portfolio.true_prices(whole, on_curves))
        training = _training(book, settings)
        fits, fit_errors = training.fits()
        if not differentiated:
            training.recordings.clear()
        job = Job(book, fits, terms, reported, runs, differentiated)
        measured, in_coefficients = _measured(job, _outcomes(job, target, scheduler, progress), fit_errors)
        through_fits = {}
        for side in differentiated:
            progress("differentiating the regressions")
            through_fits[side] = training.in_reverse(_by_tile(in_coefficients[side], fits))
        progress("pricing the trades")
        discounts = np.exp(whole.domestic.log_discount(terms.times[reported]))
        names = _own_names(given, whole)
        found = Exposure(
            tables.profile(measured, terms, list(sets), reported, discounts, quantile),
            tables.trades(measured, terms, portfolio, true_prices(), sets),
            tables.adjustments(measured, terms, sets),
            tables.sensitivities(measured.by_run.gradients, through_fits, names) if sensitivities else None,
        )
        if target is not None:
            result.write(found, target.path.parent)
            target.write_manifest(len(_parts(job)))
    return found


def _checked_settings(
    method: MonteCarlo | None, quantile: float, scheduler: str | None, folder: FilePath | None
) -> MonteCarlo:
    if not isinstance(method, MonteCarlo | None) or is_traced(method):
        raise InputError("an exposure is simulated, so its method must be MonteCarlo settings")
    if method is not None and method.control_variate:
        raise InputError("control_variate is for prices, and not for an exposure")
    if np.ndim(as_numbers("quantile", quantile, Range(0.001, 0.999))):
        raise InputError("quantile must be one number")
    if scheduler is not None and folder is None:
        raise InputError("a cluster needs a folder that its workers share")
    return method or DEFAULT


def _portfolio(
    trades: FilePath | Mapping[str, Product | Iterable[Product]],
    model: Model,
    fixings: FilePath | None,
    reading: Mapping[str, str | None],
) -> Portfolio:
    if isinstance(trades, Mapping):
        if fixings is not None or any(reading.values()):
            raise InputError("fixings and the options for reading are for a file of trades; use on_dates for products")
        portfolio = Portfolio.from_products(trades, model)
    elif isinstance(trades, str | Path):
        portfolio = Portfolio.from_file(trades, model, Reading(**reading), fixings)
    else:
        raise InputError("trades must be a file, or give each netting set's products by its name, as in {'bank': swap}")
    if not portfolio.names:
        raise InputError("there are no trades")
    return portfolio


def _check_size(set_count: int, date_count: int, kept_for_a_set: int) -> None:
    limits.check_within("netting sets times dates", set_count * date_count, _MOST_DATES, "take fewer in one run")
    remedy = "take fewer netting sets, times or paths"
    limits.check_within("values kept for the PFE", set_count * kept_for_a_set, limits.MOST_RECORDED, remedy)


def _own_names(given: Model, whole: CrossAsset) -> dict[int, str]:
    """What the caller's model calls each parameter, by its place among those of the model that is simulated."""
    own = names_in_whole(given, lambda model: as_cross_asset(model, ""))
    return {place: own[name] for place, name in enumerate(parameters(whole)) if name in own}


def _by_tile(flat: np.ndarray, fits: list[Fit]) -> list[np.ndarray]:
    """Derivatives in all the regressions' coefficients, in the shape of each fit's."""
    parts = np.split(flat, np.cumsum([fit.coefficients.size for fit in fits]))
    return [own.reshape(fit.coefficients.shape) for own, fit in zip(parts, fits, strict=False)]


def _netting_sets(portfolio: Portfolio, given: NettingSet | Mapping[str, NettingSet] | None) -> dict[str, NettingSet]:
    names = dict.fromkeys(portfolio.set_names)
    if given is None or isinstance(given, NettingSet):
        return dict.fromkeys(names, given or NettingSet())
    if not isinstance(given, Mapping) or not all(isinstance(own, NettingSet) for own in given.values()):
        raise InputError("netting must be a NettingSet, or give one for each netting set by its name")
    for name in names.keys() - given.keys():
        raise InputError(f"the trades have the netting set {name!r}, but no terms are given for it")
    if unused := [name for name in given if name not in names]:
        notify(f"{len(unused)} of the netting sets have no trades, such as {unused[0]!r}")
    return {name: given[name] for name in names}


def _runs(book: Book, key: int | jax.Array, paths: int, stream: int) -> Runs:
    count = min(max(paths // _CHUNK, _FEWEST_RUNS), _RUNS)
    return Runs.of(book.simulation, key, max(paths, count * _CHUNK), count, _CHUNK, stream)


def _training(book: Book, settings: MonteCarlo) -> Training:
    runs = _runs(book, settings.key, _TRAINING_PATHS[settings.paths >= 2 * _TRAINING_PATHS[1]], _TRAINING_STREAM)
    return Training(book, [Chunk(runs.sequence, key, number) for key in runs.keys for number in range(runs.chunks)])


def _digest(tree: object) -> str:
    leaves, structure = jax.tree.flatten(tree)
    digest = hashlib.sha256(str(structure).encode())
    for leaf in leaves:
        digest.update(repr(np.asarray(leaf).tolist()).encode())
    return digest.hexdigest()


def _parts(job: Job) -> list[range]:
    count = len(job.runs.keys) * job.runs.chunks
    return [range(first, min(first + CHUNKS_IN_A_PART, count)) for first in range(0, count, CHUNKS_IN_A_PART)]


def _outcomes(
    job: Job, folder: Folder[AnyInputs] | None, scheduler: str | None, tell: Callable[[str], None]
) -> Iterator[Outcome]:
    """Of each part in order, so that the sums are the same however the work was shared."""
    paths = job.runs.paths
    if folder is not None and scheduler is not None:
        pending = [part for numbers in _parts(job) if not (part := Part(job, numbers, folder)).is_finished()]
        for done, _ in enumerate(cluster.run_parts(scheduler, iter(pending), tell, notify), 1):
            tell(f"{done:,} of {len(pending):,} parts")
    for numbers in _parts(job):
        tell(f"{numbers[0] * job.runs.paths_in_a_chunk:,} of {paths:,} paths")
        if folder is None:
            yield job.outcome(numbers)
            continue
        if not (part := Part(job, numbers, folder)).is_finished():
            part.run()
        yield part.read()


def _measured(job: Job, outcomes: Iterator[Outcome], fit_errors: FitErrors) -> tuple[tables.Measured, np.ndarray]:
    """With the derivatives in the regressions' coefficients."""
    runs = job.runs
    values = np.empty(
        (job.book.set_count, len(job.reported), len(runs.keys), runs.chunks, runs.paths_in_a_chunk), np.float32
    )
    first = next(outcomes)
    by_run = Tally._make(np.zeros((len(runs.keys), *each.shape[1:])) for each in first.by_chunk)
    in_coefficients = np.zeros(first.in_coefficients.shape)
    for numbers, outcome in zip(_parts(job), itertools.chain([first], outcomes), strict=True):
        run, chunk = np.divmod(numbers, runs.chunks)
        for total, own in zip(by_run, outcome.by_chunk, strict=True):
            np.add.at(total, run, own / runs.chunks)
        values[:, :, run, chunk] = outcome.values.transpose(1, 2, 0, 3)
        in_coefficients += outcome.in_coefficients / (len(runs.keys) * runs.chunks)
    measured = tables.Measured(by_run, values.reshape(*values.shape[:3], -1), first.sizes, fit_errors)
    return measured, in_coefficients
