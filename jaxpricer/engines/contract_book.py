"""A contract's trades as flat arrays, and the way back from their values for a unit of notional."""

import math
from collections.abc import Mapping
from typing import NamedTuple, Self, TypeVar

import jax
import numpy as np

from jaxpricer.core.status import Status
from jaxpricer.core.types import Values, namespace
from jaxpricer.engines.accuracy import Valuation, if_ok, meets, status_of
from jaxpricer.engines.engine import Request
from jaxpricer.products import Contract, Product
from jaxpricer.products.product import Expanded

SomeProduct = TypeVar("SomeProduct", bound=Product)
Tree = TypeVar("Tree")


def flattened(product: SomeProduct) -> SomeProduct:
    """With one entry for each trade in every field."""
    shape = product.shape
    if isinstance(product, Expanded):
        return product.reshaped((math.prod(shape),))
    return jax.tree.map(lambda leaf: namespace(leaf).broadcast_to(leaf, shape).reshape(-1), product)


def take(flat: Tree, rows: np.ndarray | slice) -> Tree:
    return jax.tree.map(lambda leaf: leaf[rows], flat)


def joined(parts: list[Tree], rows: list[np.ndarray]) -> Tree:
    """Results for some rows each, as one result in the rows' order."""
    order = np.argsort(np.concatenate(rows))
    return jax.tree.map(lambda *each: namespace(each).concatenate(each)[order], *parts)


class ContractBook(NamedTuple):
    request: Request
    contracts: Contract
    """Flat."""
    shape: tuple[int, ...]

    @classmethod
    def of(cls, request: Request, product: Product) -> Self:
        assert isinstance(product, Contract)
        return cls(request, flattened(product), product.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def scales(self) -> Values:
        """The amounts to which each trade's tolerance is relative."""
        scales = self.contracts.scale(self.request.model.spot_or_one)
        return namespace(scales).broadcast_to(scales, (self.size,))

    def valuation(
        self,
        value: Values,
        error: Values,
        columns: Mapping[str, Values],
        is_smooth: np.ndarray | bool = True,
        limit: Values | None = None,
    ) -> Valuation:
        """From flat results for a unit of notional. Without a `limit` on the error, only a tolerance sets one."""
        if limit is None:
            tolerance = self.request.tolerance
            limit = np.array(np.inf) if tolerance is None else tolerance * self.scales()
        is_accurate = meets(value, error, limit)
        failure = np.where(is_smooth, Status.INACCURATE.value, Status.NOT_SMOOTH.value)
        status = status_of(is_accurate & is_smooth, self.request.model.is_valid(), self.contracts.is_valid(), failure)
        notional = self.contracts.notional
        scaled = {
            name: if_ok(each * (abs(notional) if name.endswith("_error") else notional), status)
            for name, each in columns.items()
        }
        flat = Valuation(if_ok(value * notional, status), abs(notional) * error, status, scaled)
        return jax.tree.map(lambda field: field.reshape(self.shape), flat)
