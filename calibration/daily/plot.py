"""Many fits as a picture: a panel for each parameter, and one for the errors."""

import math

import numpy as np
import polars as pl
from matplotlib import ticker
from matplotlib.figure import Figure

_MOST_PANELS = 12
_TICKS = 5


def plot_history(fits: pl.DataFrame, is_history: bool) -> Figure:
    """The first column names the surfaces. Those that did not converge are marked."""
    names = [*[name for name in fits.columns[1:] if "." in name][: _MOST_PANELS - 1], "rms_error_bp"]
    rows = math.ceil(len(names) / 2)
    figure = Figure(figsize=(10, 2.1 * rows + 0.5))
    figure.subplots_adjust(left=0.07, right=0.97, top=0.93, bottom=0.08, hspace=0.5)
    places = np.arange(len(fits))
    ticks = np.unique(np.linspace(0, len(fits) - 1, _TICKS).round().astype(int))
    labels = [label[:12].replace("$", r"\$") for label in fits.to_series()[ticks]]
    has_failed = fits["reason"].is_not_null().to_numpy()
    for number, name in enumerate(names, 1):
        axes = figure.add_subplot(rows, 2, number)
        values = fits[name].cast(pl.Float64).to_numpy()
        axes.plot(places, values, marker=".", markersize=4, linestyle="-" if is_history else "", color="#1f6fb2")
        axes.plot(places[has_failed], values[has_failed], "x", color="#d1495b")
        axes.set_title(name, fontsize=10)
        axes.set_xticks(ticks, labels, fontsize=8)
        axes.yaxis.set_major_locator(ticker.MaxNLocator(4))
    return figure
