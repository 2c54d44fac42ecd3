"""The plot of a report on some scenarios."""

import numpy as np
import polars as pl
from matplotlib.figure import Figure

_PANELS = {
    "Deflator and bonds": ("deflator", "bond"),
    "Deflated indices": ("index",),
    "Calls and puts": ("call", "put"),
    "Swaptions": ("payer_swaption",),
}
_MOST_SERIES = 10


def plot_checks(report: pl.DataFrame) -> Figure:
    """Each mean over its true value, with bars of two standard errors. Of bonds it shows the longest."""
    figure = Figure(figsize=(11, 7), layout="constrained")
    is_shown = (pl.col("test") != "bond") | (pl.col("tenor") == pl.col("tenor").max().over("test"))
    for axes, (title, tests) in zip(figure.subplots(2, 2).flat, _PANELS.items(), strict=True):
        rows = report.filter(pl.col("test").is_in(tests) & is_shown & (pl.col("expected") > 0))
        keys = ["name", "test"] if "bond" in tests else ["name"]
        for own in rows.partition_by(keys, maintain_order=True)[:_MOST_SERIES]:
            ratios, errors = (
                own[name].to_numpy() / own["expected"].to_numpy() for name in ("simulated", "standard_error")
            )
            spread = 0.004 * own["time"].to_numpy().max() * len(axes.containers)
            label = " ".join(own.select(keys).row(0))
            axes.errorbar(own["time"].to_numpy() + spread, ratios, 2 * np.abs(errors), fmt=".", label=label)
        axes.axhline(1, color="black", linewidth=0.5)
        axes.set(title=title, xlabel="Years", ylabel="Simulated over true")
        if len(rows):
            axes.legend(fontsize="small")
    return figure
