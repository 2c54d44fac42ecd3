"""Risk to the quotes as a trader reads it: for each trade or group, by tenor and delta, with the smile's deltas."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from calibration.fitting import risk_labels
from calibration.fitting.bootstrap import Curves
from calibration.fitting.chain import Chain, ChainRisk
from calibration.fitting.result import Fit
from calibration.fitting.risk import valued_or_refused
from jaxpricer import Product, parameters
from jaxpricer.core import InputError
from jaxpricer.engines import Extras
from jaxpricer.engines.engine import REPLICAS, scatter_columns
from jaxpricer.runtime import beside_compilation
from jaxpricer.runtime.display import as_html

_DELTAS = ("model_delta", "sticky_strike_delta", "sticky_delta_delta")
_FEW_PARAMETERS = 0.5  # for each quote
_MOST_PLOTTED = 8


class TradeRisk(NamedTuple):
    """The result of `trade_risk`, in domestic currency.

    Attributes:
        quotes: A row for each group and quote, in order of step, expiry and strike. Its `sensitivity` is for a rise of
            one `unit`, which is a bp or a vol point. Its `standard_error` is 0 unless a trade is simulated.
        deltas: A row for each group, with its `value`; the model's delta; and, if calls and puts were fitted last,
            the delta as the model is fitted again with their volatilities held by strike, or by delta.
        notices: What a reader should know of them.

    Examples:
        >>> import calibration
        >>> calibration.TradeRisk._fields
        ('quotes', 'deltas', 'notices')
    """

    quotes: pl.DataFrame
    deltas: pl.DataFrame
    notices: tuple[str, ...]

    def to_frame(self) -> pl.DataFrame:
        """As a table.

        Returns:
            A row for each quote, and a column of sensitivities for each group.
        """
        groups = self.quotes.partition_by("group", maintain_order=True)
        if not groups:
            return self.quotes
        names = groups[0].select("step", "maturity", "label", "unit")
        taken = {name: f"group {name}" for name in names.columns}
        return names.hstack([own["sensitivity"].alias(taken.get(own["group"][0], own["group"][0])) for own in groups])

    def __repr__(self) -> str:
        groups = len(self.deltas)
        return f"<TradeRisk of {groups} groups to {len(self.quotes) // max(groups, 1)} quotes>"

    def _repr_html_(self) -> str:
        from matplotlib.figure import Figure

        figure = Figure(figsize=(7, 3), layout="constrained")
        axes = figure.subplots()
        last_step = self.quotes.filter(pl.col("step") == pl.col("step").last())
        for own in last_step.partition_by("group", maintain_order=True)[:_MOST_PLOTTED]:
            sums = own.group_by("maturity", maintain_order=True).agg(pl.col("sensitivity").sum())
            axes.plot(sums["maturity"], sums["sensitivity"], marker="o", label=own["group"][0].replace("$", r"\$"))
        axes.set_ylabel("Sum over each maturity's quotes")
        axes.legend()
        return as_html("\n".join([repr(self), *self.notices]), self.deltas, self.to_frame(), figure=figure)


def trade_risk(steps: Fit | Sequence[Curves | Fit], book: Mapping[str, Product | Iterable[Product]]) -> TradeRisk:
    """The risk of each trade or group to every quote, as `chain_risk` finds a whole book's.

    A simulated trade's standard errors come from the scatter among 8 independent shares of its paths.

    Args:
        steps: A fit; or as for `chain_risk`.
        book: The trades of each group, by its name.

    Returns:
        The risk to the quotes, and the deltas.

    Examples:
        >>> import calibration
        >>> import jaxpricer as jp
        >>> start = jp.Hybrid(spot=100.0, volatility=jp.Constant(sigma=0.3), domestic=jp.Rates(rate=0.03))
        >>> fit = calibration.calibrate(start, calibration.Quotes(expiry=[1.0, 2.0], strike=100.0, vol=[0.21, 0.19]))
        >>> risk = calibration.trade_risk(fit, {"call": jp.European(strike=100.0, expiry=1.0)})
        >>> risk.to_frame().select("maturity", "label", "unit", risk.quotes["sensitivity"].round(4)).row(0)
        ('1Y', '100 (40D put)', 'vol point', 0.1933)
    """
    if not isinstance(book, Mapping) or not book:
        raise InputError("the book must give the trades of each group by its name, as in {'hedge': product}")
    trades = []
    for number, own in enumerate(book.values()):
        for product in [own] if isinstance(own, Product) else own:
            trades.append((np.full(getattr(product, "shape", ()), number), product))
    return grouped_risk([steps] if isinstance(steps, Fit) else steps, list(map(str, book)), trades).by_group


class GroupedRisk(NamedTuple):
    by_group: TradeRisk
    chain: Chain
    value: float
    total: ChainRisk


def grouped_risk(
    steps: Sequence[Curves | Fit],
    groups: Sequence[str],
    trades: Sequence[tuple[np.ndarray, Product]],
    tell: Callable[[str], None] = lambda _: None,
) -> GroupedRisk:
    """Each product comes with the number of each of its trades' group."""
    chain = Chain(steps, with_deltas=True)
    with beside_compilation(lambda: chain.rows, helps=False):
        values, gradients, noise = _summed(chain, len(groups), trades, tell)
    tell("differentiating through the fit")
    found = _back(chain, gradients, lambda text: tell(f"risk: {text}"), is_rough=False)
    model_deltas = np.nan_to_num(_deltas(chain, gradients))
    results = _for_a_trader(found, model_deltas)
    errors = np.zeros(results.shape)
    if noise.any():
        is_noisy = noise.any((0, 2))
        noise = noise[:, is_noisy].reshape(-1, noise.shape[-1])
        spread = _back(chain, noise, lambda text: tell(f"standard errors: {text}"), is_rough=True)
        squares = _for_a_trader(spread, _deltas(chain, noise)).reshape(REPLICAS, -1, results.shape[1]) ** 2
        errors[is_noisy] = np.sqrt(squares.sum(0) / (REPLICAS * (REPLICAS - 1)))

    deltas = {"group": groups, "value": values}
    for column, name in enumerate(_DELTAS if chain.has_deltas else _DELTAS[:1]):
        deltas |= {name: results[:, column], f"{name}_error": errors[:, column]}
    quotes = risk_labels.table(chain, groups, results[:, len(_DELTAS) :], errors[:, len(_DELTAS) :])
    by_group = TradeRisk(quotes, pl.DataFrame(deltas, nan_to_null=True), _notices(chain))
    return GroupedRisk(by_group, chain, float(values.sum()), ChainRisk._make(field.sum(0) for field in found))


class _Sums(NamedTuple):
    """For each group."""

    values: np.ndarray
    gradients: np.ndarray
    scatter: np.ndarray
    """With a first axis for the replicas: the gradient on that share of the paths, less that on all."""


def _summed(
    chain: Chain, group_count: int, trades: Sequence[tuple[np.ndarray, Product]], tell: Callable[[str], None]
) -> _Sums:
    names = list(parameters(chain.model))
    columns = [[f"d_{name}", *scatter_columns(name)] for name in names]
    values = np.zeros(group_count)
    sums = np.zeros((group_count, len(names), 1 + REPLICAS))
    for number, (groups, product) in enumerate(trades, 1):
        tell(f"risk: the Greeks of product {number} of {len(trades)}")
        found = valued_or_refused(chain.model, product, chain.method, Extras.SCATTER)
        np.add.at(values, groups.ravel(), np.ravel(found.price))
        by_trade = np.array([[np.ravel(found.columns[column]) for column in own] for own in columns])
        np.add.at(sums, groups.ravel(), np.moveaxis(by_trade, -1, 0))
    return _Sums(values, sums[..., 0], np.moveaxis(sums[..., 1:], -1, 0))


def _deltas(chain: Chain, gradients: np.ndarray) -> np.ndarray:
    names = list(parameters(chain.model))
    return gradients[:, names.index("spot")] if "spot" in names else np.zeros(len(gradients))


def _back(chain: Chain, gradients: np.ndarray, tell: Callable[[str], None], is_rough: bool) -> ChainRisk:
    """With a row for each gradient. The way back is linear, so it is never taken more often than it has inputs."""
    names = list(parameters(chain.model))
    is_few = len(gradients) <= len(names)
    directions = gradients if is_few else np.eye(len(names))
    found = []
    for number, direction in enumerate(directions, 1):
        tell(f"{number} of {len(directions)}")
        found.append(chain.back(dict(zip(names, direction.tolist(), strict=True)), is_rough))
    return ChainRisk._make(np.array(field) if is_few else gradients @ field for field in zip(*found, strict=True))


def _for_a_trader(found: ChainRisk, model_deltas: np.ndarray) -> np.ndarray:
    """The three deltas, and then the risk to each quote."""
    return np.column_stack([model_deltas, model_deltas[:, None] + found.smile_deltas, found.by_row])


def _notices(chain: Chain) -> tuple[str, ...]:
    last = chain.steps[-1]
    if not isinstance(last, Fit) or not chain.has_deltas or chain.model.is_levered:
        return ()
    if len(last.parameters) > _FEW_PARAMETERS * len(last.quotes):
        return ()
    return (
        f"the fit has {len(last.parameters)} parameters for {len(last.quotes)} quotes, so it smears each trade's vega "
        "over every tenor; with --fit leverage the risk stays at the trade's own",
    )
