"""What a product must provide: its terms as legs, each an option or a swap on one ratio of the index."""

import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import jax
import numpy as np

from jaxpricer.errors import InputError
from jaxpricer.node import POSITIVE, Node, Values, fields_of, is_traced, namespace, number


class Legs(NamedTuple):
    """Each pays `weight * payoff(sign * (I(expiry) / reference - strike))` at `expiry`.

    The reference is `I(start)` for a start after today, and otherwise `base`, or spot where that is None.
    The arrays broadcast to the product's shape and one more axis, for its periods. Unused periods have no weight.
    """

    start: Values
    expiry: Values
    strike: Values
    sign: Values
    weight: Values
    base: Values


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Form:
    """The part of a product that is structure."""

    payoff: str
    """One of "option", "digital" and "swap"; or "path" if only simulation can price it."""
    tilt: int = 0
    """1 if the payoff is multiplied by the reference."""


class Product(Node):
    """Fields broadcast as in NumPy. Times are years from today."""

    _form: ClassVar[Form]
    notional: Values = number(default=1.0)

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*(np.shape(leaf) for leaf in jax.tree.leaves(self)))

    def _check(self) -> None:
        for name in ("is_call", "is_cap"):
            if hasattr(self, name):
                self.__dict__[name] = _as_flags(name, getattr(self, name))
        try:
            _ = self.shape
        except ValueError:
            shapes = {field.name: np.shape(getattr(self, field.name)) for field in fields_of(self)}
            listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items() if shape)
            raise InputError(f"the fields' shapes do not broadcast: {listed}") from None

    def _aligned(self) -> Self:
        """With every field of the product's rank, and in NumPy unless it is traced."""
        rank = len(self.shape)
        return jax.tree.map(lambda leaf: namespace(leaf).asarray(leaf)[(None,) * (rank - np.ndim(leaf))], self)

    def _legs(self) -> Legs:
        """Of an aligned product."""
        raise NotImplementedError

    def _is_consistent(self) -> Values:
        """Whether the terms hold together: the constructor's check, under tracing."""
        return True

    def _single_leg(self, start: Values, expiry: Values, strike: Values, is_call: Values, base: Values) -> Legs:
        legs = Legs(start, expiry, strike, namespace(is_call).where(is_call, 1.0, -1.0), self.notional, base)
        return Legs(*(None if field is None else namespace(field).asarray(field)[..., None] for field in legs))


class Dated(Product):
    """A product with a `start`. One that has begun needs `base`, the index's fixing; a start of 0 is fixed at spot."""

    expiry: Values
    start: Values = number(default=0.0)
    base: Values = number(POSITIVE, default=None)

    def _check(self) -> None:
        super()._check()
        if not is_traced(self.start, self.expiry):
            start, expiry = np.broadcast_arrays(self.start, self.expiry)
            if (start > expiry).any():
                late = np.argmax(start > expiry)
                raise InputError(f"start is {start.flat[late]}, but must be at most the expiry, {expiry.flat[late]}")
            if self.base is None and (start < 0).any():
                raise InputError(f"start is {start.min()}, in the past, so base must give the index's fixing")

    def _is_consistent(self) -> Values:
        return (self.start <= self.expiry) & ((self.start >= 0) | (self.base is not None))


def _as_flags(name: str, value: Any) -> Values:
    if is_traced(value):
        return value
    flags = np.asarray(value)
    if flags.dtype != bool and not (flags.dtype.kind in "iuf" and np.isin(flags, (0, 1)).all()):
        raise InputError(f"{name} is {value!r}, but must be True or False")
    flags = flags.astype(bool)
    flags.flags.writeable = False
    return flags[()]
