"""A fit as a picture: a panel for each expiry's smile, over one of all the errors, and any leverage."""

import math

import numpy as np
from matplotlib import colors, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from calibration.fitting.leverage.knots import Knots
from calibration.fitting.leverage.solution import LeverageSolution
from calibration.fitting.result import Fit, verdict
from calibration.fitting.structure import evenly_chosen
from calibration.quotes.kind import root_mean_square
from jaxpricer import Hybrid

_MOST_PANELS = 12
_PANEL_INCHES = (2.9, 2.2)
_MARKET = "#1f6fb2"
_MODEL = "#d1495b"
_CROWDED = 40  # quotes in a panel
_LEVERAGE_HEIGHT = 1.4  # in panels
_LEVERAGE_ROWS = 120
_LEAST_LOG_SHOWN = 0.1  # so that noise around 1 does not fill the colours


def plot_fit(fit: Fit) -> Figure:
    quotes = fit.quotes
    x = quotes.kind.strike_axis(fit._any_model)
    if len(np.unique(quotes.expiry)) == len(quotes):
        return _plot_strip(fit, x)
    expiries = evenly_chosen(quotes.expiry, _MOST_PANELS)
    columns = len(expiries) if len(expiries) <= 5 else (5 if len(expiries) in (9, 10) else 4)
    rows = math.ceil(len(expiries) / columns)
    width = max(_PANEL_INCHES[0] * columns, 7.0)
    leverage = _fitted_knots(fit)
    below = [1.0] if leverage is None else [1.0, _LEVERAGE_HEIGHT]
    height = _PANEL_INCHES[1] * (rows + sum(below)) + 0.9
    figure = Figure(figsize=(width, height))
    margins = {"left": 0.75 / width, "right": 1 - 0.2 / width, "bottom": 0.55 / height, "top": 1 - 0.75 / height}
    heights = [1.0] * rows + below
    grid = figure.add_gridspec(len(heights), columns, hspace=0.55, wspace=0.25, height_ratios=heights, **margins)
    for number, expiry in enumerate(expiries):
        row, column = divmod(number, columns)
        axes = figure.add_subplot(grid[row, column])
        _draw_smile(axes, fit, x, np.flatnonzero(quotes.expiry == expiry))
        if column == 0:
            axes.set_ylabel(quotes.kind.vol_axis.label)
        if number + columns >= len(expiries):
            axes.set_xlabel(quotes.kind.strike_axis_label, fontsize=9)
    _draw_errors(figure.add_subplot(grid[rows, :]), fit, x)
    if leverage is not None:
        _draw_leverage(figure.add_subplot(grid[rows + 1, :]), fit, leverage)
    title = _title(fit)
    if len(expiries) < (count := len(np.unique(quotes.expiry))):
        title += f" Panels for {len(expiries)} of the {count} expiries."
    figure.suptitle(title, fontsize=11)
    return figure


def _plot_strip(fit: Fit, x: np.ndarray) -> Figure:
    """With one quote for each expiry, one panel holds them all."""
    leverage = _fitted_knots(fit)
    count = 2 if leverage is None else 3
    figure = Figure(figsize=(8.0, 3.0 * count), layout="constrained")
    above, below, *rest = figure.subplots(count)
    if leverage is not None:
        _draw_leverage(rest[0], fit, leverage)
    label, multiplier = fit.quotes.kind.vol_axis
    rows = np.argsort(fit.quotes.expiry)
    above.plot(fit.quotes.expiry[rows], multiplier * fit.market_vol[rows], "o", color=_MARKET, markersize=4)
    above.plot(fit.quotes.expiry[rows], multiplier * fit.model_vol[rows], "-_", color=_MODEL, linewidth=1.2)
    above.set(xlabel="Expiry, years", ylabel=label)
    above.grid(alpha=0.25)
    _draw_errors(below, fit, x)
    below.set_xlabel("Expiry")
    figure.suptitle(_title(fit), fontsize=11)
    return figure


def _title(fit: Fit) -> str:
    return f"{len(fit.quotes)} quotes, {1e4 * fit.rmse:.1f} bp rms, {verdict(fit)}. Dots: market. Lines: model."


def _draw_smile(axes: Axes, fit: Fit, x: np.ndarray, rows: np.ndarray) -> None:
    rows = rows[np.argsort(x[rows], kind="stable")]
    multiplier = fit.quotes.kind.vol_axis.multiplier
    size = 1.8 if len(rows) > _CROWDED else 4
    axes.plot(x[rows], multiplier * fit.market_vol[rows], "o", color=_MARKET, markersize=size)
    labels = fit.quotes.kind.series()[rows]
    for label in np.unique(labels):
        own = rows[labels == label]
        axes.plot(x[own], multiplier * fit.model_vol[own], "-" if len(own) > 1 else "_", color=_MODEL, linewidth=1.2)
    error = 1e4 * root_mean_square(fit.errors[rows])
    axes.set_title(f"{_time_label(fit.quotes.expiry[rows[0]])}: {error:.1f} bp", fontsize=10)
    axes.xaxis.set_major_locator(ticker.MaxNLocator(4))
    axes.yaxis.set_major_locator(ticker.MaxNLocator(4))
    axes.ticklabel_format(useOffset=False)
    axes.tick_params(labelsize=8)
    axes.grid(alpha=0.25)


def _draw_errors(axes: Axes, fit: Fit, x: np.ndarray) -> None:
    """Each expiry has an equal stretch of the axis, across which `x` rises."""
    quotes = fit.quotes
    expiries, group, counts = np.unique(quotes.expiry, return_inverse=True, return_counts=True)
    order = np.lexsort((x, group))
    rank = np.empty(len(quotes))
    rank[order] = np.arange(len(quotes)) - np.repeat(np.cumsum(counts) - counts, counts)
    position = group + 0.8 * ((rank + 0.5) / counts[group] - 0.5)
    axes.axhline(0, color="black", linewidth=0.6)
    axes.plot(position, 1e4 * fit.errors, "o", color=_MARKET, markersize=1.2 if len(quotes) > 10 * _CROWDED else 3)
    if fit.model_vol_error is not None:
        axes.errorbar(position, 1e4 * fit.errors, 1e4 * fit.model_vol_error, fmt="none", color=_MARKET, linewidth=0.6)
    labelled = evenly_chosen(np.arange(len(expiries)), _MOST_PANELS)
    axes.set_xticks(labelled, [_time_label(expiry) for expiry in expiries[labelled]])
    axes.set(xlabel="Expiry, and within each the quotes as in its panel", ylabel="Model less market, bp")
    axes.tick_params(labelsize=8)
    axes.grid(alpha=0.25, axis="y")


def _fitted_knots(fit: Fit) -> Knots | None:
    return fit._solution.descent.knots if isinstance(fit._solution, LeverageSolution) else None


def _draw_leverage(axes: Axes, fit: Fit, knots: Knots) -> None:
    """A column for each slice, over standard deviations, so that near and far expiries show alike."""
    assert isinstance(fit.model, Hybrid) and fit.model.leverage is not None
    reach = max(max(abs(places).max() for places in knots.places), 1.0)
    edges = np.linspace(-reach, reach, _LEVERAGE_ROWS + 1)
    middles = (edges[1:] + edges[:-1]) / 2
    logs = [
        np.interp(middles, places, np.log(values))
        for places, values in zip(knots.places, fit.model.leverage.values, strict=True)
    ]
    most = np.exp(max(np.abs(logs).max(), _LEAST_LOG_SHOWN))
    columns = np.arange(len(logs) + 1) - 0.5
    mesh = axes.pcolormesh(columns, edges, np.exp(logs).T, cmap="RdBu_r", norm=colors.LogNorm(1 / most, most))
    for column, places in enumerate(knots.places):
        axes.plot(np.full(len(places), column), places, ".", color="black", markersize=2)
    labelled = evenly_chosen(np.arange(len(logs)), _MOST_PANELS)
    axes.set_xticks(labelled, [_time_label(end) for end in knots.ends[labelled]])
    axes.set(xlabel="The leverage, in the slice up to each expiry. Dots: its levels", ylabel="Deviations from forward")
    axes.tick_params(labelsize=8)
    bar = axes.figure.colorbar(mesh, ax=axes, fraction=0.05, pad=0.01, ticks=np.geomspace(1 / most, most, 5))
    bar.formatter = ticker.FormatStrFormatter("%.2f")
    bar.minorticks_off()


def _time_label(years: float) -> str:
    return f"{365 * years:.3g}d" if years < 0.24 else f"{years:.3g}y"
