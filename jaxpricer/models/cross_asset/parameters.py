"""The fields of `CrossAsset`, their checks, and each index's own hybrid."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, ClassVar

import numpy as np
from jax import Array

from jaxpricer.core.errors import InputError, unknown
from jaxpricer.core.fields import number, part, static
from jaxpricer.core.named import Named
from jaxpricer.core.node import Node, unchecked, with_fields
from jaxpricer.core.piecewise import knots_of, value_at
from jaxpricer.core.ranges import POSITIVE
from jaxpricer.core.types import Numbers, Values, is_traced, namespace
from jaxpricer.market.conventions import Conventions, SwapConventions
from jaxpricer.models.correlation import Correlation
from jaxpricer.models.cross_asset import completion
from jaxpricer.models.cross_asset.links import Link, links_of
from jaxpricer.models.dividends import Dividends
from jaxpricer.models.gaussian import FactorModel, GaussianRates
from jaxpricer.models.hybrid import Hybrid
from jaxpricer.models.jumps import Jumps
from jaxpricer.models.leverage import Leverage
from jaxpricer.models.rates import Currency, Factor, Rates
from jaxpricer.models.volatility import Volatility

MOST_MOTIONS = 128
OWN_FIELDS = ("spot", "volatility", "jumps", "leverage", "dividends")
"""Those that an `Index` shares with a `Hybrid`."""


class Index(Node):
    """An FX rate, a stock or a price index of a `CrossAsset`. It is written as a `Hybrid` is, and names its two rates.

    Args:
        domestic: The name of the currency in which it is quoted.
        foreign: The name of its foreign rates, dividend yield or real rates.
        spot: As for `Hybrid`.
        volatility: As for `Hybrid`.
        jumps: As for `Hybrid`.
        leverage: As for `Hybrid`.
        dividends: As for `Hybrid`.
        conventions: Their `fx` or `inflation` part, for trades that are given by date or tenor.

    Examples:
        >>> import jaxpricer as jp
        >>> jp.Index(domestic="EUR", foreign="USD", spot=0.95, volatility=jp.Constant(sigma=0.1))
        Index(domestic='EUR', foreign='USD', spot=0.95, volatility=Constant(sigma=0.1))
    """

    domestic: str = static()
    foreign: str = static()
    spot: Numbers = number(POSITIVE)
    volatility: Volatility = part(Volatility)
    jumps: Jumps | None = part(Jumps, default=None)
    leverage: Leverage | None = part(Leverage, default=None)
    dividends: Dividends | None = part(Dividends, default=None)
    conventions: Conventions | None = part(Conventions, default=None)

    def check(self) -> None:
        for side in ("domestic", "foreign"):
            if not isinstance(getattr(self, side), str):
                raise InputError(f"{side} must be the name of one of the model's rates")
            if getattr(self.conventions, side, None) is not None:
                raise InputError(f"conventions.{side} belongs to a currency; give it in the model's own conventions")
        if self.domestic == self.foreign:
            raise InputError(f"foreign is {self.foreign!r}, but must differ from domestic")


class CrossAssetParameters(FactorModel):
    """A spot and a volatility belong to each index, so it has none of its own."""

    currency: str = static()  # type: ignore[assignment]
    rates: Mapping[str, Rates] = None  # type: ignore[assignment]
    indices: Mapping[str, Index] = None  # type: ignore[assignment]
    conventions: Mapping[str, SwapConventions] | None = None  # type: ignore[assignment]

    if not TYPE_CHECKING:
        spot: ClassVar[None] = None
        volatility: ClassVar[None] = None
        domestic: ClassVar[Rates] = property(lambda self: self.rates[self.currency])
        foreign: ClassVar[Rates] = Rates(rate=0.0)

    def check(self) -> None:
        self._store("rates", Named.read("rates", self.rates, Rates))
        self._store("indices", Named.read("indices", {} if self.indices is None else self.indices, Index))
        if self.conventions is not None:
            self._store("conventions", Named.read("conventions", self.conventions, SwapConventions) or None)
        self._check_names()
        self._check_links()
        given = {} if self.correlation is None else self.correlation
        self._store("correlation", Correlation.read(given, self.brownian_motions))
        for name in self.indices:
            if {name, f"{name}_vol"} in map(set, self.correlation.pairs):
                raise InputError(f"correlation.{name}.{name}_vol is the volatility's rho; give it there")
        if any(np.ndim(value) for value in self.correlation.values):
            raise InputError("correlation must have one number for each pair; for a stack of models, use jax.vmap")
        self._check_correlation()
        super().check()
        for name in self.indices:
            try:
                self.hybrid(name).check()
            except InputError as error:
                raise InputError(f"indices.{name}.{error}") from None

    def _check_correlation(self) -> None:
        if self.correlation.pairs and not is_traced(matrices := self.correlation_matrices()):
            completion.require_valid(np.asarray(matrices), self.brownian_motions, self.is_given())

    def _check_names(self) -> None:
        named = {"currency": self.currency} | {f"conventions.{name}": name for name in self.conventions or ()}
        for name, index in self.indices.items():
            named |= {f"indices.{name}.domestic": index.domestic, f"indices.{name}.foreign": index.foreign}
        for key, name in named.items():
            if not isinstance(name, str) or name not in self.rates:
                raise InputError(f"{key}: {unknown('rates', name, self.rates)}")
        names = [name.lower() for name in (*self.brownian_motions, "vol")]
        rates = [name.lower() for name in self.rates]
        if repeated := [name for own in (names, rates) for name in own if own.count(name) > 1]:
            raise InputError(f"indices and rates give the name {repeated[0]!r} to two things; rename one")
        if len(names) - 1 > MOST_MOTIONS:
            raise InputError(f"indices and rates have {len(names) - 1} Brownian motions; the limit is {MOST_MOTIONS}")

    def _check_links(self) -> None:
        links = self.links()
        for name, index in self.indices.items():
            if index.dividends is not None and index.foreign in self.currencies:
                raise InputError(f"indices.{name}.dividends cannot be, since it is an FX rate")
            if index.foreign not in links and self.rates[index.foreign].factors:
                raise InputError(
                    f"rates.{index.foreign} has factors, so it can be the foreign rates of one index only; copy it"
                )
        for name, rates in self.rates.items():
            if rates.zc_swap_rates is not None and (name in self.currencies or name not in links):
                raise InputError(f"rates.{name}.zc_swap_rates are for the real rates of one price index")

    @property
    def currencies(self) -> list[str]:
        """The model's own, and those in which an index is quoted."""
        return list(dict.fromkeys([self.currency, *(index.domestic for index in self.indices.values())]))

    def links(self) -> dict[str, tuple[Link, ...]]:
        """For each of the rates that has a way to the model's currency, the indices along it, the nearest first."""
        return links_of(self.currency, {name: (own.domestic, own.foreign) for name, own in self.indices.items()})

    def factor_names(self, rates: str) -> list[str]:
        return [f"{rates}_{n}" for n in range(1, len(self.rates[rates].factors) + 1)]

    @property
    def factors(self) -> dict[str, Factor]:
        """By their names, such as `USD_1`."""
        return {
            motion: factor
            for name, rates in self.rates.items()
            for motion, factor in zip(self.factor_names(name), rates.factors, strict=True)
        }

    @property
    def brownian_motions(self) -> list[str]:
        of_rates = [motion for name in self.rates for motion in self.factor_names(name)]
        return [motion for name in self.indices for motion in (name, f"{name}_vol")] + of_rates

    def skew_knots(self) -> Values:
        """The times at which any `rho` changes."""
        return knots_of([index.volatility.index_correlation for index in self.indices.values()])

    def _pair_masks(self) -> np.ndarray:
        """Where each of the correlations, and then each `rho`, stands in the matrix."""
        names = self.brownian_motions
        pairs = [*self.correlation.pairs, *((name, f"{name}_vol") for name in self.indices)]
        masks = np.zeros((len(pairs), len(names), len(names)))
        for mask, (first, second) in zip(masks, pairs, strict=True):
            mask[names.index(first), names.index(second)] = 1
        return masks + masks.transpose(0, 2, 1)

    def is_given(self) -> np.ndarray:
        """For each entry of the matrix."""
        return self._pair_masks().any(0) | np.eye(len(self.brownian_motions), dtype=bool)

    def correlation_matrices(self) -> Array:
        """The matrix on each piece between the `skew_knots`."""
        xp = namespace(self)
        times = xp.append(self.skew_knots(), np.inf)
        values = [xp.broadcast_to(value, times.shape) for value in self.correlation.values]
        values += [value_at(index.volatility.index_correlation, times) for index in self.indices.values()]
        by_piece = xp.stack(values, 1) if values else np.zeros((1, 0))
        return np.eye(len(self.brownian_motions))[None] + xp.tensordot(by_piece, self._pair_masks(), 1)

    def _correlation_among(self, renamed: Mapping[str, str]) -> Correlation:
        kept = {
            tuple(renamed[name] for name in pair): value
            for pair, value in self.correlation.as_dict().items()
            if renamed.keys() >= set(pair)
        }
        order = list(renamed.values())
        pairs = sorted(kept, key=lambda pair: sorted(map(order.index, pair)))
        return Correlation(pairs=tuple(pairs), values=tuple(kept[pair] for pair in pairs))

    def motions_in_hybrid(self, name: str) -> dict[str, str]:
        """What an index's own hybrid calls them."""
        index = self.indices[name]
        return {name: "index", f"{name}_vol": "vol"} | self._as_sides([index.domestic, index.foreign])

    def _as_sides(self, rates: Sequence[str]) -> dict[str, str]:
        return {
            motion: f"{side}{n}"
            for side, name in zip("df", rates, strict=False)
            for n, motion in enumerate(self.factor_names(name), 1)
        }

    def hybrid(self, name: str) -> Hybrid:
        """One index with its own two rates, which is how it is fitted.

        Args:
            name: The index's.

        Returns:
            A model whose prices are in that index's own currency.
        """
        if name not in self.indices:
            raise unknown("index", name, self.indices)
        index = self.indices[name]
        conventions = index.conventions
        sides = {"domestic": index.domestic, "foreign": index.foreign}
        if of_swaps := {side: own for side, rates in sides.items() if (own := (self.conventions or {}).get(rates))}:
            conventions = with_fields(conventions or Conventions(), **of_swaps)
        return unchecked(
            Hybrid,
            **{field: getattr(index, field) for field in OWN_FIELDS},
            **{side: self.rates[rates] for side, rates in sides.items()},
            correlation=self._correlation_among(self.motions_in_hybrid(name)),
            valuation_date=self.valuation_date,
            conventions=conventions,
        )

    def rates_alone(self, name: str) -> GaussianRates:
        """The model of one currency's swaps and swaptions."""
        of_swaps = (self.conventions or {}).get(name)
        return unchecked(
            GaussianRates,
            domestic=self.rates[name],
            correlation=self._correlation_among(self._as_sides([name])),
            valuation_date=self.valuation_date,
            conventions=None if of_swaps is None else Conventions(domestic=of_swaps),
        )

    def curve_of(self, name: str) -> Currency:
        """With the rates by way of which any inflation swap rates give it."""
        nominal = next((index.domestic for index in self.indices.values() if index.foreign == name), name)
        return self.rates_alone(name).currency("domestic")._replace(nominal=self.rates[nominal])

    def why_not_paid_in(self, name: str) -> str | None:
        """If no trade can pay in those rates' unit."""
        if name not in self.rates:
            return f"must be one of {', '.join(own for own in self.rates if self.why_not_paid_in(own) is None)}"
        links = self.links().get(name)
        is_real = self.rates[name].zc_swap_rates is not None
        if links is None or is_real or any(self.indices[link.name].dividends for link in links):
            return f"must be a currency, and the model has no FX rate for {name}"
        return None

    def exchange_rate(self, name: str) -> Array | float:
        """Today's value of one unit of a currency, in the model's."""
        rate: Array | float = 1.0
        for link in self.links()[name]:
            rate = rate * self.indices[link.name].spot ** float(link.sign)
        return rate
