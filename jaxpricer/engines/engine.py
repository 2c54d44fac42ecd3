"""What an engine is asked, and what it must write."""

import abc
import enum
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import numpy as np
from jax import Array

from jaxpricer.core.errors import InputError
from jaxpricer.engines.accuracy import Valuation
from jaxpricer.engines.book import LegValues
from jaxpricer.models import Model
from jaxpricer.products import Product

Progress = Callable[[str], None]

ENGINE_NAMES = ("fourier", "gaussian", "closed_form", "grid", "simulation")
"""As tables show them. A `Valuation`'s column `engine` has their numbers."""
REPLICAS = 8


class Extras(enum.Enum):
    """What is computed beside the price."""

    NOTHING = enum.auto()
    IMPLIED_VOL = enum.auto()
    FIRST_ORDER_GREEKS = enum.auto()
    """An engine may then leave gamma, vanna and volga NaN."""
    GREEKS = enum.auto()
    SCATTER = enum.auto()
    """The first-order Greeks, and how far those in the parameters stray on each of `REPLICAS` shares of the paths."""

    @property
    def has_greeks(self) -> bool:
        return self in (Extras.FIRST_ORDER_GREEKS, Extras.GREEKS, Extras.SCATTER)


def scatter_columns(parameter: str) -> list[str]:
    return [f"d_{parameter}_scatter_{replica}" for replica in range(REPLICAS)]


class Request(NamedTuple):
    """All that a caller chooses, but for the trades and the method."""

    model: Model
    tolerance: Array | None
    """None for each engine's default."""
    in_batch: bool = False
    """Whether to keep to a few shapes of tile, and share them among the local devices."""
    reversible: bool = True
    """Without it a traced Fourier price has only forward-mode derivatives, and compiles sooner."""
    progress: Progress = lambda _: None


class Engine(abc.ABC):
    """A numerical method, set up for one request. An eager call's results are NumPy arrays."""

    name: ClassVar[str]
    """One of `ENGINE_NAMES`."""
    passes_on_misses = False
    """Whether an eager call gives the trades that it finds `inaccurate` to the next engine."""

    def __init__(self, request: Request) -> None:
        self.request = request
        self.model = request.model

    @abc.abstractmethod
    def supports(self, product: Product) -> bool | np.ndarray:
        """Whether it can value the product; or for a `Contract`, each of its trades."""

    @abc.abstractmethod
    def value(self, product: Product, extras: Extras) -> Valuation:
        """The trades' prices, in the product's shape. A column that the engine cannot give is left out."""

    def value_legs(self, product: Product) -> LegValues:
        """The values of a product's flat legs. By default it has no way to them."""
        raise InputError(f"a {type(product).__name__} has no legs on the index")

    def prices_if_all_ok(self, product: Product) -> Array | Valuation:
        """The prices alone, if an engine has a quicker way to know that all are `ok`. By default, the valuation."""
        return self.value(product, Extras.NOTHING)
