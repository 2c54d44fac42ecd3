"""The model of several currencies and indices, and the part of it that one trade sees."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np
from jax import Array

from jaxpricer.core.errors import InputError
from jaxpricer.core.fields import static
from jaxpricer.core.named import Named
from jaxpricer.core.node import unchecked, with_fields
from jaxpricer.core.types import ArrayLike, Values, namespace
from jaxpricer.models.cross_asset.dynamics import CrossAssetDynamics, TradeDynamics
from jaxpricer.models.cross_asset.parameters import CrossAssetParameters, Index
from jaxpricer.models.hybrid import Hybrid
from jaxpricer.models.model import Model
from jaxpricer.models.transform import Dates, Resolution, Transform

_ONE_INDEX = "the model has several indices, and this takes one; use its hybrid(name), or the file that was joined"


class CrossAsset(CrossAssetParameters):
    """Any number of currencies, FX rates, stocks and price indices, after van Haastrecht and Pelsser (2011).

    Each index with its two rates is exactly its `Hybrid`, in its own currency. An index between two currencies is their
    FX rate, and each currency needs a way to the model's own by those. `on_assets` says what a trade is on, and
    `join` makes the model from fitted ones.

    Args:
        currency: The name of the rates in whose currency every value is given.
        rates: Currencies, dividend yields and real rates, by name.
        indices: Each `Index`, by name.
        correlation: By pairs of Brownian motions, as in `{"US.USD_1": 0.3}`. An index `US` has `US` and `US_vol`, and
            the rates `USD` have `USD_1`, `USD_2` and so on. Other pairs are 0.
        valuation_date: Today, which lets tables give dates in place of years.
        conventions: The `SwapConventions` of any currencies, by name.

    Examples:
        >>> import jaxpricer as jp
        >>> model = jp.CrossAsset(
        ...     currency="EUR",
        ...     rates={"EUR": jp.Rates(rate=0.02), "USD": jp.Rates(rate=0.04), "yield": jp.Rates(rate=0.015)},
        ...     indices={
        ...         "USDEUR": jp.Index(domestic="EUR", foreign="USD", spot=0.95, volatility=jp.Constant(sigma=0.1)),
        ...         "US": jp.Index(domestic="USD", foreign="yield", spot=100.0, volatility=jp.Constant(sigma=0.22)),
        ...     },
        ...     correlation={"US.USDEUR": -0.3},
        ... )
        >>> round(float(model.hybrid("US").forward(1.0)), 4)
        102.5315
    """

    kind: ClassVar[str] = "cross_asset"

    def transform(self, dates: Dates, resolution: Resolution) -> Transform:
        raise InputError(_ONE_INDEX)

    def forward(self, time: ArrayLike) -> Array:
        raise InputError(_ONE_INDEX)

    def foreign_discount(self, time: ArrayLike) -> Array:
        raise InputError(_ONE_INDEX)

    def dynamics(self, scheme: str) -> CrossAssetDynamics:
        return CrossAssetDynamics(self, scheme)

    def is_valid(self) -> Values | np.bool_:
        is_valid = super().is_valid()
        for name, index in self.indices.items():
            if index.dividends is not None:
                is_valid = is_valid & self.hybrid(name).is_valid()
        return is_valid

    def undated(self) -> Self:
        return Model.undated(self._with_indices(lambda index: with_fields(index, conventions=None)))  # type: ignore[return-value]

    def _with_indices(self, change: Callable[[Index], Index]) -> Self:
        return with_fields(self, indices=Named.of({name: change(index) for name, index in self.indices.items()}))

    def _after(self, elapsed: Values | float) -> Self:
        return self._with_indices(
            lambda own: with_fields(own, dividends=own.dividends and own.dividends.after(elapsed))
        )

    def _of_own_index(self) -> Model:
        return self.rates_alone(self.currency)

    def _view(self, underlying: Sequence[str], currency: str, weights: Sequence[float]) -> TradeView:
        """Its parts are renamed by their places, so that trades on like parts share their compiled code."""
        links = self.links()
        needed = [*underlying]
        for name in underlying:
            between = set(links[currency]) ^ set(links[self.indices[name].domestic])
            needed += sorted(link.name for link in between)
        indices = {name: f"i{n}" for n, name in enumerate(dict.fromkeys(needed))}
        sides = [side for name in indices for side in (self.indices[name].domestic, self.indices[name].foreign)]
        rates = {name: f"r{n}" for n, name in enumerate(dict.fromkeys([currency, *sides]))}
        motions = {old + end: new + end for old, new in indices.items() for end in ("", "_vol")}
        for old, new in rates.items():
            motions |= {motion: new + motion.removeprefix(old) for motion in self.factor_names(old)}

        def renamed(index: Index) -> Index:
            return with_fields(index, domestic=rates[index.domestic], foreign=rates[index.foreign], conventions=None)

        return unchecked(
            TradeView,
            currency=rates[currency],
            rates=Named.of({new: self.rates[old] for old, new in rates.items()}),
            indices=Named.of({new: renamed(self.indices[old]) for old, new in indices.items()}),
            correlation=self._correlation_among(motions),
            valuation_date=self.valuation_date,
            underlying=tuple(indices[name] for name in underlying),
            weights=np.array(weights, float),
        )


class TradeView(CrossAsset):
    """What a trade depends on, under the bank account of the currency in which it pays.

    To an engine its index is the worst of the weighted ones. Delta and vega are those in the first.
    """

    underlying: tuple[str, ...] = static()
    weights: Values = None  # type: ignore[assignment]

    if not TYPE_CHECKING:

        @property
        def spot(self) -> Array:
            spots = [self.indices[name].spot for name in self.underlying]
            return (abs(self.weights) * namespace(spots).stack(spots)).min()

    def dynamics(self, scheme: str) -> TradeDynamics:
        return TradeDynamics(self, scheme, self.underlying, self.weights)

    def forward(self, time: ArrayLike) -> Array:
        return self._of_own_index().forward(time)

    def log_carry(self, time: Values) -> Array:
        return self._of_own_index().log_carry(time)

    def log_growth(self, time: Values) -> Array:
        return self._of_own_index().log_growth(time)

    def with_volatility_raised(self, bump: Array) -> Self:
        name = self.underlying[0]
        raised = with_fields(self.indices[name], volatility=self.indices[name].volatility.raised_by(bump))
        return with_fields(self, indices=Named.of({**self.indices, name: raised}))

    def _with_curves_shifted(self, domestic: Values | float, foreign: Values | float) -> Self:
        rates = dict(self.rates)
        for name, shift in (self.currency, domestic), (self.indices[self.underlying[0]].foreign, foreign):
            rates[name] = rates[name].shifted(shift)
        return with_fields(self, rates=Named.of(rates))

    def _of_own_index(self) -> Hybrid:
        return self.hybrid(self.underlying[0])

    def _spot_name(self) -> str:
        return f"indices.{self.underlying[0]}.spot"


def require_one_index(model: Model, what: str) -> None:
    if isinstance(model, CrossAsset):
        raise InputError(f"{what} takes a model of one index; give it one of its fitted parts, or hybrid(name)")
