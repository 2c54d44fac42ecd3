"""`on_assets`: which of a model's indices a trade is on, and the currency in which it pays."""

from __future__ import annotations

from collections.abc import Sequence
from typing import ClassVar, NamedTuple, Self

import numpy as np

from jaxpricer.core.errors import InputError
from jaxpricer.core.fields import static
from jaxpricer.core.node import bracketed, unchecked
from jaxpricer.core.ranges import as_numbers
from jaxpricer.core.types import ArrayLike, is_traced
from jaxpricer.models import Model
from jaxpricer.models.cross_asset import CrossAsset
from jaxpricer.products.contract import Contract
from jaxpricer.products.product import Legs, Payoff, Product


class PlacementError(InputError):
    def __init__(self, field: str, given: object, rule: str) -> None:
        super().__init__(f"{field} is {given!r}, but {rule}")
        self.field = field
        self.rule = rule


def is_on_rates(kind: type[Product]) -> bool:
    return kind.payoff is Payoff.RATES or (issubclass(kind, Contract) and not kind.needs_index)


class Placement(NamedTuple):
    underlying: tuple[str, ...] = ()
    currency: str | None = None
    weights: tuple[float, ...] = ()

    def in_full(self, model: CrossAsset, kind: type[Product]) -> Self:
        """Checked, and with the defaults filled in."""
        own = self._of_rates(model) if is_on_rates(kind) else self._of_indices(model, kind)
        assert own.currency is not None
        if reason := model.why_not_paid_in(own.currency):
            raise PlacementError("currency", own.currency, reason)
        return own

    def _of_rates(self, model: CrossAsset) -> Self:
        """Its underlying may repeat its currency."""
        currency = self.currency or next((name for name in self.underlying if name in model.rates), model.currency)
        if self.underlying not in ((), (currency,)):
            rule = "must be empty for a trade on interest rates, whose currency says which"
            raise PlacementError("underlying", " ".join(self.underlying), rule)
        if self.weights:
            raise PlacementError("weights", self.weights, "must be empty for a trade on interest rates")
        return self._replace(underlying=(), currency=currency)

    def _of_indices(self, model: CrossAsset, kind: type[Product]) -> Self:
        names = self.underlying or (tuple(model.indices) if len(model.indices) == 1 else ())
        counts = kind.underlying_counts
        if not names or not model.indices.keys() >= set(names):
            raise PlacementError("underlying", " ".join(names), f"must be among {', '.join(model.indices) or 'none'}")
        if len(names) not in counts or len(set(names)) < len(names):
            many = str(counts[0]) if len(counts) == 1 else f"{counts[0]} to {counts[-1]}"
            raise PlacementError("underlying", " ".join(names), f"must name {many} of the indices, each once")
        currencies = sorted({model.indices[name].domestic for name in names})
        if self.currency is None and len(currencies) > 1:
            raise PlacementError("currency", "", f"must be given, since the indices are in {' and '.join(currencies)}")
        return self._replace(underlying=names, currency=self.currency or currencies[0])._with_weights(kind)

    def _with_weights(self, kind: type[Product]) -> Self:
        weights = self.weights or (1.0,) * len(self.underlying)
        if len(weights) != len(self.underlying):
            raise PlacementError("weights", weights, f"must be {len(self.underlying)} numbers, one for each index")
        if kind.underlying_counts[-1] == 1 and weights != (1.0,):
            raise PlacementError("weights", weights, "must be empty for a type that is on one index")
        if min(weights) <= 0 and not (kind._takes_negative_weights and all(weights)):
            raise PlacementError("weights", weights, "must be above 0; only a basket takes negative ones")
        return self._replace(weights=weights)

    def is_own(self, model: CrossAsset) -> bool:
        """Whether the trade is one of a single hybrid, or of one currency's rates."""
        if not self.underlying:
            return True
        return self.weights == (1.0,) and self.currency == model.indices[self.underlying[0]].domestic

    def model_in(self, model: CrossAsset) -> Model:
        """The least part of the model that values it, in its own currency."""
        assert self.currency is not None
        if not self.underlying:
            return model.rates_alone(self.currency)
        if self.is_own(model):
            return model.hybrid(self.underlying[0])
        return model._view(self.underlying, self.currency, self.weights)


class OnAssets(Product):
    """Any product, on a `CrossAsset`."""

    payoff: ClassVar[Payoff] = Payoff.CONTRACT

    product: Product
    placement: Placement = static()

    def __repr__(self) -> str:
        terms = [f"{name}={value!r}" for name, value in self.placement._asdict().items() if value]
        return bracketed("on_assets(", [repr(self.product), *terms], ")")

    def legs(self) -> Legs:
        raise InputError("a trade on several assets has no legs on one index")

    @classmethod
    def of(cls, product: Product, placement: Placement | None = None) -> OnAssets:
        if isinstance(product, OnAssets) and placement is None:
            return product
        return unchecked(cls, product=product, placement=placement or Placement())


def on_assets(
    product: Product,
    underlying: str | Sequence[str] = (),
    *,
    currency: str | None = None,
    weights: ArrayLike | None = None,
) -> Product:
    """Trades on a `CrossAsset`. Their values are in the model's currency, at today's FX rates.

    Args:
        product: Any product. For one on dates, give `on_dates` the model's `hybrid` for its index.
        underlying: An index's name; or several, as `"A B"`, for a `WorstOf`, `BestOf`, `Basket`, `Spread` or
            `Autocallable`. A trade on interest rates has none.
        currency: That in which it pays. By default it is the indices' own, or for a trade on interest rates the
            model's. Another makes it a quanto, at a rate of 1.
        weights: One for each index, which multiplies it. By default they are 1.

    Returns:
        A product of the same shape.

    Examples:
        >>> import jaxpricer as jp
        >>> stock = jp.Hybrid(spot=100.0, volatility=jp.Constant(sigma=0.2), domestic=jp.Rates(rate=0.03))
        >>> model = jp.join({"A:USD": stock, "B:USD": stock}, {"A.B": 0.5})
        >>> round(float(jp.price(model, jp.on_assets(jp.Spread(strike=0.0, expiry=1.0), "A B"))), 6)
        7.965567
    """
    if not isinstance(product, Product) or isinstance(product, OnAssets):
        raise InputError(f"on_assets takes a product such as European, and not a {type(product).__name__}")
    if is_traced(weights):
        raise InputError("weights cannot be traced; build the trades first, and then price them under jit")
    names = tuple(underlying.split() if isinstance(underlying, str) else underlying)
    numbers = () if weights is None else tuple(np.ravel(as_numbers("weights", weights)).tolist())
    return OnAssets.of(product, Placement(names, currency, numbers))
