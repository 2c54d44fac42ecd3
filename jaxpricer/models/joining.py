"""`join`: one model from fitted ones, each of which it keeps exactly."""

from __future__ import annotations

import datetime
import itertools
from collections.abc import Mapping
from typing import NamedTuple, Self

import jax
import numpy as np

from jaxpricer.core.errors import InputError
from jaxpricer.core.named import Named
from jaxpricer.core.node import unchecked, with_fields
from jaxpricer.core.notices import notify
from jaxpricer.core.types import is_traced
from jaxpricer.market.conventions import SwapConventions
from jaxpricer.models.correlation import Correlation, CorrelationLike, Pair
from jaxpricer.models.cross_asset import CrossAsset, Index, completion
from jaxpricer.models.cross_asset.parameters import OWN_FIELDS
from jaxpricer.models.gaussian import FactorModel, GaussianRates
from jaxpricer.models.hybrid import Hybrid
from jaxpricer.models.model import Model
from jaxpricer.models.names import check_single, parameters
from jaxpricer.models.rates import Rates

_AGREEMENT = 1e-10


class Label(NamedTuple):
    """What a fitted model's parts are called in a joined one."""

    of_index: str | None
    sides: dict[str, str]
    """The names of its "domestic" rates, and of any "foreign" ones."""

    @classmethod
    def read(cls, text: str, has_index: bool) -> Self:
        names = [name.strip() for name in str(text).split(":")]
        if not has_index and len(names) <= 2:
            return cls(None, dict(zip(("domestic", "foreign"), names, strict=False)))
        if has_index and len(names) in (2, 3):
            return cls(names[0], {"domestic": names[1], "foreign": [*names, f"{names[0]}_yield"][2]})
        form = "INDEX:DOMESTIC:FOREIGN, as in USDEUR:EUR:USD" if has_index else "its currency, as in USD"
        raise InputError(f"{text!r} must name the model by {form}")

    def motions(self, model: FactorModel) -> dict[str, str]:
        """By what the fitted model calls them."""
        own = {} if self.of_index is None else {"index": self.of_index, "vol": f"{self.of_index}_vol"}
        return own | {
            motion: f"{name}_{motion[1:]}" for side, name in self.sides.items() for motion in model.factors_of(side)
        }


def join(
    models: Mapping[str, Model],
    correlation: CorrelationLike | None = None,
    *,
    currency: str | None = None,
    complete: bool = False,
) -> CrossAsset:
    """One model from fitted ones. Those that share a currency must have the same rates for it.

    Args:
        models: Each `Hybrid` by `"INDEX:DOMESTIC:FOREIGN"`, the names that its parts are to have. Without `FOREIGN`,
            those rates are `INDEX_yield`. A `GaussianRates` goes by its currency alone.
        correlation: The pairs that no one model holds, as `CrossAsset` names them. Other pairs are 0.
        currency: That of every value. By default, the first model's domestic one.
        complete: Whether to fill the pairs that were not given with the values that maximise the determinant, under
            which each is uncorrelated once the other motions are known. No pair within a fitted model changes.

    Returns:
        A model whose `hybrid` for each index has the prices of the one that was given.

    Examples:
        >>> import jaxpricer as jp
        >>> stock = jp.Hybrid(spot=100.0, volatility=jp.Constant(sigma=0.2), domestic=jp.Rates(rate=0.03))
        >>> models = {"A:USD": stock, "B:USD": stock, "C:USD": stock}
        >>> round(float(jp.join(models, {"A.B": 0.9, "B.C": 0.8}, complete=True).correlation["A.C"]), 6)
        0.72
    """
    if not isinstance(models, Mapping) or not models:
        raise InputError("join takes the fitted models by their names, as in {'USDEUR:EUR:USD': model}")
    parts = _Parts()
    for text, model in models.items():
        parts.add(text, model)
    separate = CrossAsset(  # type: ignore[call-arg]
        currency=currency or next(iter(parts.rates)),
        rates=parts.rates,
        indices=parts.indices,
        conventions=parts.conventions or None,
        valuation_date=parts.valuation_date,
    )
    names = separate.brownian_motions
    given = Correlation.read({} if correlation is None else correlation, names).as_dict()
    pairs = dict(parts.pairs)
    for pair, value in given.items():
        if frozenset(pair) in parts.fitted:
            parts.require_same(pair, float(value), "the table of correlations")
        else:
            pairs[pair] = float(value)
    joined = with_fields(separate, correlation=Correlation.read(pairs, names))
    if complete:
        joined = with_fields(joined, correlation=Correlation.read(pairs | _filled(joined, parts), names))
    else:
        completion.require_valid(np.asarray(joined.correlation_matrices()), names, _is_known(joined, parts))
    joined.check()
    return joined


def _is_known(model: CrossAsset, parts: _Parts) -> np.ndarray:
    """A pair that a fit left at 0 is known too."""
    names = model.brownian_motions
    is_fitted = [[frozenset((first, second)) in parts.fitted for first in names] for second in names]
    return model.is_given() | np.array(is_fitted, bool).reshape(len(names), len(names))


def _filled(model: CrossAsset, parts: _Parts) -> dict[Pair, float]:
    names = model.brownian_motions
    matrices = np.asarray(model.correlation_matrices())
    is_known = _is_known(model, parts)
    found = completion.completed(matrices, is_known)
    if found is None:
        completion.require_valid(matrices, names, is_known)
    assert found is not None
    is_new = np.triu(~is_known) & (abs(found[0]) > completion.ROUNDING / len(names) / 100)
    if is_new.any():
        notify(f"{np.count_nonzero(is_new)} correlations that were not given are filled in")
    return {(names[i], names[j]): float(found[0, i, j]) for i, j in zip(*np.nonzero(is_new), strict=True)}


class _Parts:
    """What the models so far have said, and which said it."""

    def __init__(self) -> None:
        self.rates: dict[str, Rates] = {}
        self.indices: dict[str, Index] = {}
        self.conventions: dict[str, SwapConventions] = {}
        self.pairs: dict[Pair, float] = {}
        self.fitted: dict[frozenset[str], tuple[float, str]] = {}
        """Every pair within a model, with that model's name."""
        self.sources: dict[str, str] = {}
        self.valuation_date: datetime.date | None = None

    def add(self, text: str, model: Model) -> None:
        if not _can_join(model) or is_traced(model):
            raise InputError(f"{text} is a {type(model).__name__}, but must be a Hybrid or GaussianRates with numbers")
        assert isinstance(model, FactorModel)
        check_single(model)
        label = Label.read(text, model.has_index)
        if "foreign" not in label.sides and model.foreign != Rates(rate=0.0):
            raise InputError(f"{text} has foreign rates too; name both, as in {text}:USD")
        if self.sources and model.valuation_date != self.valuation_date:
            first = next(iter(self.sources.values()))
            raise InputError(
                f"{text} has the valuation_date {model.valuation_date}, but {first} has {self.valuation_date}; fit "
                "or roll both to one day"
            )
        self.valuation_date = model.valuation_date
        for side, name in label.sides.items():
            self._add_rates(text, name, getattr(model, side), getattr(model.conventions, side, None))
        if label.of_index is not None:
            self._add_index(label.of_index, label.sides, model)
        motions = label.motions(model)
        for own in itertools.combinations(motions, 2):
            pair = tuple(motions[name] for name in own)
            value = float(model.correlation[own])
            if frozenset(pair) in self.fitted:
                self.require_same(pair, value, text)
            elif set(own) != {"index", "vol"}:
                self.fitted[frozenset(pair)] = value, text
                if {own, own[::-1]} & set(model.correlation.pairs):
                    self.pairs[pair] = value

    def _add_index(self, name: str, sides: dict[str, str], model: Model) -> None:
        if name in self.indices:
            raise InputError(f"two models have the index {name}; name them apart")
        conventions = model.conventions and with_fields(model.conventions, domestic=None, foreign=None)
        has_own = conventions is not None and (conventions.fx or conventions.inflation)
        own = {field: getattr(model, field) for field in OWN_FIELDS}
        own.update(sides)
        self.indices[name] = Index(**own, conventions=conventions if has_own else None)

    def _add_rates(self, text: str, name: str, rates: Rates, conventions: SwapConventions | None) -> None:
        source = self.sources.setdefault(name, text)
        if difference := _difference(name, self.rates.setdefault(name, rates), rates):
            raise InputError(
                f"{source} and {text} disagree on the rates {name}: {difference}. Fit both on the same rates, or "
                "name those apart"
            )
        if conventions is not None and self.conventions.setdefault(name, conventions) != conventions:
            raise InputError(f"{text} has other swap conventions for {name} than a model before it")

    def require_same(self, pair: Pair, value: float, text: str) -> None:
        fitted, source = self.fitted[frozenset(pair)]
        if abs(value - fitted) > _AGREEMENT:
            raise InputError(
                f"correlation.{'.'.join(pair)} is {value:g} in {text}, but {source} was fitted with {fitted:g}; "
                "fit that again with the value that you want"
            )


def _difference(name: str, first: Rates, second: Rates) -> str | None:
    models = [unchecked(CrossAsset, rates=Named.of({name: own})) for own in (first, second)]
    mine, theirs = map(parameters, models)
    for key in [*mine, *theirs]:
        if key not in mine or key not in theirs:
            return f"only one has {key}"
        if not np.isclose(mine[key], theirs[key], rtol=_AGREEMENT, atol=_AGREEMENT / 100):
            return f"{key} is {float(mine[key]):.12g} and {float(theirs[key]):.12g}"
    times = [np.asarray(0.0 if own.times is None else own.times) for own in (first, second)]
    has_same_times = np.allclose(times[0], times[1], rtol=_AGREEMENT, atol=0)
    if not has_same_times or jax.tree.structure(first) != jax.tree.structure(second):  # type: ignore[operator]
        return "their pillars or their knots are on other times"
    return None


def as_cross_asset(model: Model, purpose: str) -> CrossAsset:
    """Itself; or unchecked, a model of one index with the names `index`, `domestic` and `foreign`."""
    if is_traced(model):
        raise InputError(f"{purpose} cannot be traced; it takes a model with concrete numbers")
    if isinstance(model, CrossAsset):
        return model
    if not _can_join(model):
        raise InputError(f"{purpose} needs a Hybrid, GaussianRates or CrossAsset, and not a {type(model).__name__}")
    parts = _Parts()
    parts.add("index:domestic:foreign" if model.has_index else "domestic:foreign", model)
    values = tuple(map(np.float64, parts.pairs.values()))
    return unchecked(
        CrossAsset,
        currency="domestic",
        rates=Named.of(parts.rates),
        indices=Named.of(parts.indices),
        correlation=Correlation(pairs=tuple(parts.pairs), values=values),  # type: ignore[arg-type]
        valuation_date=model.valuation_date,
    )


def _can_join(model: Model) -> bool:
    return isinstance(model, GaussianRates) or (isinstance(model, Hybrid) and type(model).dynamics is Hybrid.dynamics)
