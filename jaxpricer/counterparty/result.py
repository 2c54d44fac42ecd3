"""What an exposure comes to, and the files that it writes."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import polars as pl

from jaxpricer.files.tables import write_table
from jaxpricer.runtime import atomic_path
from jaxpricer.runtime.display import as_html

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FILES = ("exposure.csv", "trade_checks.csv", "cva.csv", "sensitivities.csv", "exposure.png")
_MOST_PLOTTED = 12


class Exposure(NamedTuple):
    """The result of `exposure`, in the model's currency. Each number has an error in a column beside it.

    Attributes:
        profile: For each `netting_set` and `time`, just after that time's payments and net of collateral: the
            discounted `epe` and `ene`, both positive, and the undiscounted `pfe`.
        trades: For each trade, its true `price`; how far its mean value strays from that at worst; its `status`; and
            its shares of the `cva` and `dva`, which add up to its netting set's.
        adjustments: For each netting set, its `cva` and `dva`, both positive, and their derivatives in a parallel rise
            of the hazard rate and in the recovery.
        sensitivities: For each of the model's parameters, the derivatives of all netting sets' `cva` and `dva`; or
            None, if they were not asked for.

    Examples:
        >>> import jaxpricer as jp
        >>> jp.Exposure._fields
        ('profile', 'trades', 'adjustments', 'sensitivities')
    """

    profile: pl.DataFrame
    trades: pl.DataFrame
    adjustments: pl.DataFrame
    sensitivities: pl.DataFrame | None

    @property
    def ok(self) -> bool:
        """Whether every trade's mean value stays near its true price."""
        return bool((self.trades["status"] == "ok").all())

    def __repr__(self) -> str:
        failed = (self.trades["status"] != "ok").sum()
        return f"<Exposure of {len(self.trades)} trades in {len(self.adjustments)} netting sets; {failed} failed>"

    def _repr_html_(self) -> str:
        return as_html(repr(self), self.adjustments, self.profile, figure=_plot(self.profile))


def _plot(profile: pl.DataFrame) -> Figure:
    """With bands of two errors, for the netting sets whose PFE is the largest."""
    from matplotlib.figure import Figure

    sets = sorted(profile.partition_by("netting_set"), key=lambda own: -own["pfe"].to_numpy().max())[:_MOST_PLOTTED]
    columns = min(len(sets), 3)
    rows = -(-len(sets) // columns)
    figure = Figure(figsize=(max(4.5 * columns, 7), 3.5 * rows), layout="constrained")
    for number, own in enumerate(sets, 1):
        axes = figure.add_subplot(rows, columns, number)
        for name, sign, label in ("pfe", 1, "PFE"), ("epe", 1, "EPE, discounted"), ("ene", -1, "-ENE, discounted"):
            values, band = sign * own[name].to_numpy(), 2 * own[f"{name}_error"].to_numpy()
            axes.plot(own["time"], values, label=label, marker="." if len(own) < 20 else None)
            axes.fill_between(own["time"], values - band, values + band, alpha=0.25)
        axes.set_title(own["netting_set"][0][:40], parse_math=False)
        axes.set_xlabel("Years")
    figure.axes[0].legend()
    return figure


def write(result: Exposure, folder: Path) -> None:
    has_credit = result.adjustments.select(pl.any_horizontal(pl.col("cva", "dva").is_not_null()).any()).item()
    tables = result.profile, result.trades, result.adjustments if has_credit else None, result.sensitivities
    for name, table in zip(FILES, tables, strict=False):
        if table is None:
            (folder / name).unlink(missing_ok=True)
        else:
            write_table(table, folder / name)
    with atomic_path(folder / FILES[-1]) as partial:
        _plot(result.profile).savefig(partial, format="png", dpi=100)
