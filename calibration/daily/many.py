"""`calibrate_many`: a history of days or a universe of tickers, fitted in parts as a batch is valued."""

from __future__ import annotations

import dataclasses
import functools
import inspect
import itertools
import logging
import math
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import cast

import numpy as np
import polars as pl

from calibration.daily.surfaces import Surface, Surfaces
from calibration.files.layouts import read_many_surfaces
from calibration.files.load import load_quotes
from calibration.fitting import structure
from calibration.fitting.fit import calibrate
from calibration.fitting.result import Fit
from calibration.fitting.start import guess
from calibration.quotes.vanillas import sharing_one_shape
from jaxpricer import Model, PricingError, parameters, with_parameters
from jaxpricer.batch import cluster
from jaxpricer.batch.folder import AnyInputs, Folder, Record, Total, fingerprint, running_code
from jaxpricer.core import FilePath, InputError, unknown
from jaxpricer.files import model_text
from jaxpricer.files.tables import Reading, write_table
from jaxpricer.models.cross_asset import require_one_index
from jaxpricer.runtime import atomic_path, beside, sources
from jaxpricer.verbs.pricer import as_model

_SURFACES_IN_A_PART = 50
_READING = tuple(field.name for field in dataclasses.fields(Reading))
_FITTING = ("method", "jumps", "free", "fixed", "bounds", "pull", "starts", "max_iterations", "loss")
_LEADING = ("status", "converged", "rms_error_bp", "worst_error_bp", "quotes", "dropped", "valuation_date", "spot")
_TRAILING = ("iterations", "on_bounds", "reason")


@dataclasses.dataclass(frozen=True)
class _Inputs(AnyInputs):
    quotes: str
    by: str
    settings: str


@dataclasses.dataclass(frozen=True)
class _Job:
    start: Model
    chain: bool
    guessed: list[str]
    loading: Mapping[str, object]
    fitting: Mapping[str, object]

    def row(self, surface: Surface, last: Mapping[str, float]) -> Total:
        """`last` holds the parameters from which to start, if there are any."""
        row: Total = {"": surface.label, "converged": False}
        try:
            fit = self._fit(surface, last)
        except (InputError, PricingError) as error:
            return row | {
                "status": "invalid_quotes" if isinstance(error, InputError) else "failed",
                "reason": str(error),
            }
        assert fit.model is not None
        troubles = [notice for notice in fit.notices if notice not in fit.quotes.notices]
        return {
            **row,
            "status": "ok" if fit.converged else "not_converged",
            "converged": fit.converged,
            "rms_error_bp": 1e4 * fit.rmse,
            "worst_error_bp": 1e4 * float(np.nanmax(abs(fit.errors), initial=0)),
            "quotes": len(fit.quotes),
            "dropped": len(fit.quotes.dropped),
            "valuation_date": None if fit.model.valuation_date is None else str(fit.model.valuation_date),
            "spot": None if fit.model.spot is None else float(fit.model.spot),
            **fit.parameters,
            "iterations": fit.iterations,
            "on_bounds": " ".join(fit.on_bounds) or None,
            "reason": None if fit.converged else "; ".join(troubles),
        }

    def _fit(self, surface: Surface, last: Mapping[str, float]) -> Fit:
        model, table = surface.on(self.start)
        quotes = load_quotes(table, model, **self.loading)  # type: ignore[arg-type]
        fitting = dict(self.fitting)
        if last:
            if fitting.get("jumps"):
                model = structure.with_jumps(model, np.ones(1), np.full(1, 0.1))
            if quotes.kind.fits_rates:
                model = structure.with_rate_factors(model, quotes.side, np.ones(1))
            model = with_parameters(model, {name: last[name] for name in last.keys() & parameters(model).keys()})
        elif self.guessed and not quotes.kind.fits_rates:
            model = guess(model, quotes, self.guessed)
        if self.chain and not last:  # there is no day before to be pulled towards
            fitting["pull"] = 0.0
        with sharing_one_shape():
            fit = calibrate(model, quotes, **fitting)  # type: ignore[arg-type]
        if np.count_nonzero(quotes.weight) < len(fit.parameters) and not fitting.get("pull"):
            raise InputError(f"{len(quotes)} quotes are too few for {len(fit.parameters)} free parameters")
        return fit


@dataclasses.dataclass(frozen=True)
class _Part:
    name: str
    job: _Job
    surfaces: list[Surface]
    last: Mapping[str, float]

    def run(self) -> Record:
        if self.job.chain:
            rows: list[Total] = []
            for surface in self.surfaces:
                rows.append(self.job.row(surface, _last_parameters(rows) or self.last))
            return Record(rows, {}, _code())
        works = [functools.partial(self.job.row, surface, {}) for surface in self.surfaces]
        return Record([works[0](), *beside.on_all_devices(works[1:])], {}, _code())


def calibrate_many(
    model: Model,
    quotes: FilePath,
    by: str,
    folder: FilePath | None = None,
    *,
    chain: bool = False,
    guessed: list[str] | None = None,
    scheduler: str | None = None,
    progress: Callable[[str], None] = lambda _: None,
    **options: object,
) -> pl.DataFrame:
    """Fit each surface of a table, on all cores or on a cluster. One that fails spoils no other.

    A surface's valuation date is its value of `by`, if that is a date, or comes from a column such as `quote_date`.
    Columns `spot`, `rate` and `dividend_yield` give its market. Each is fitted by `calibrate`, with `fit="constant"`.

    Args:
        model: The start for each, and all that is not fitted. If it has a valuation date, it is rolled to theirs.
        quotes: A file in any layout of `load_quotes`, with a column that names each row's surface.
        by: That column's header.
        folder: Where `fits.csv` and `fits.png` go. The same call resumes an unfinished one.
        chain: Whether each fit starts from the last that converged, and with `pull` is drawn towards it.
        guessed: The dotted names whose start is read off each surface, as by `guess`.
        scheduler: The address of a dask.distributed scheduler.
        progress: Is told how many surfaces are done.
        **options: Those of `load_quotes`; and `method`, `jumps`, `free`, `fixed`, `bounds`, `pull`, `starts`,
            `max_iterations` and `loss` of `calibrate`.

    Returns:
        A row for each surface, with its `status`, errors, parameters by dotted name, and the `reason` for a failure.

    Examples:
        >>> import pathlib, tempfile
        >>> import calibration
        >>> import jaxpricer as jp
        >>> start = jp.Hybrid(spot=100.0, volatility=jp.Constant(sigma=0.3), domestic=jp.Rates(rate=0.03))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "quotes.csv")
        ...     _ = path.write_text("ticker,spot,expiry,strike,iv\\nA,50,1,50,20%\\nB,8,1,8,35%\\n")
        ...     fits = calibration.calibrate_many(start, path, "ticker")
        >>> fits["volatility.sigma"].round(6).to_list()
        [0.2, 0.35]
    """
    model = as_model(model)
    require_one_index(model, "calibration")
    known = {*inspect.signature(load_quotes).parameters, *_READING, *_FITTING} - {"path", "model", "reading"}
    for name in options.keys() - known:
        raise unknown("option", name, known)
    if chain and scheduler is not None:
        raise InputError("a chain is fitted one day after another, so it cannot be shared among a cluster")
    fitting = {name: value for name, value in options.items() if name in _FITTING}
    loading = {name: value for name, value in options.items() if name not in _FITTING}
    reading = Reading(**{name: cast(str | None, loading.get(name)) for name in _READING})
    surfaces = Surfaces(read_many_surfaces(quotes, reading, cast(Mapping[str, str], loading.get("columns") or {})), by)
    job = _Job(model, chain, guessed or [], loading, fitting)
    if folder is None:
        return _table(surfaces, _rows(job, surfaces, None, scheduler, progress))
    settings = repr([chain, guessed, sorted(options.items())])
    target = Folder(Path(folder).resolve(), _Inputs(model_text(model), fingerprint(quotes).sha256, by, settings))
    with target.claimed():
        from calibration.daily.plot import plot_history

        fits = _table(surfaces, _rows(job, surfaces, target, scheduler, progress))
        write_table(fits, target.path / "fits.csv")
        with atomic_path(target.path / "fits.png") as partial:
            plot_history(fits, surfaces.is_history).savefig(partial, format="png", dpi=100)
        target.write_manifest(math.ceil(len(surfaces) / _SURFACES_IN_A_PART))
    return fits


def _rows(
    job: _Job, surfaces: Surfaces, folder: Folder[_Inputs] | None, scheduler: str | None, tell: Callable[[str], None]
) -> list[Total]:
    done: dict[str, list[Total]] = {}

    def unfinished() -> Iterator[_Part]:
        left = iter(surfaces)
        last: Mapping[str, float] = {}
        for number in range(math.ceil(len(surfaces) / _SURFACES_IN_A_PART)):
            part = _Part(f"part-{number:06d}", job, list(itertools.islice(left, _SURFACES_IN_A_PART)), last)
            record = None if folder is None else folder.read_record(part.name)
            if record is not None and record.code == _code():
                done[part.name] = record.totals
            else:
                yield part
            if job.chain:
                last = _last_parameters(done[part.name]) or last

    finished: Iterator[tuple[_Part, Record]] = ((part, part.run()) for part in unfinished())
    if scheduler is not None:
        finished = cluster.run_parts(scheduler, unfinished(), tell, logging.getLogger("jaxpricer").warning)
    tell(f"fitting {len(surfaces):,} surfaces")
    for part, record in finished:
        done[part.name] = record.totals
        if folder is not None:
            folder.write_record(part.name, record)
        tell(f"{sum(map(len, done.values())):,} of {len(surfaces):,} surfaces")
    return [row for name in sorted(done) for row in done[name]]


def _last_parameters(rows: list[Total]) -> dict[str, float]:
    last = next((row for row in reversed(rows) if row["converged"]), {})
    return {name: cast(float, value) for name, value in last.items() if "." in name}


def _code() -> str:
    return f"{running_code()}, calibration {sources.digest_at_import('calibration')[:12]}"


def _table(surfaces: Surfaces, rows: list[Total]) -> pl.DataFrame:
    fitted = dict.fromkeys(name for row in rows for name in row if "." in name)
    names = [name for name in (*_LEADING, *fitted, *_TRAILING) if name != surfaces.name.lower()]
    columns = {name: [row.get(name) for row in rows] for name in names}
    return pl.DataFrame({surfaces.name: [row[""] for row in rows], **columns}, strict=False)
