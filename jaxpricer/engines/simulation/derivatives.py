"""Refusals of the derivatives that would be biased along paths."""

import functools
from collections.abc import Callable
from typing import NoReturn, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxpricer.core.errors import InputError
from jaxpricer.core.types import is_traced

Result = TypeVar("Result")
Tree = TypeVar("Tree")

NO_DERIVATIVES = (
    "derivatives through these paths would be biased, so they are refused; differentiate the price of a product whose "
    "dates are concrete, such as a Contract, on the hybrid model"
)
_NO_SECOND_DERIVATIVES = (
    "a simulated price's second derivatives by autodiff would miss its payoff's kinks, so they are refused; `greeks` "
    "gives gamma, vanna and volga"
)


def refusing_derivatives(function: Callable[..., Result], reason: str = NO_DERIVATIVES) -> Callable[..., Result]:
    """Pathwise derivatives miss what a digital, a barrier, a jump count or the QE scheme's switch adds."""

    def refuse(*_: object) -> NoReturn:
        raise InputError(reason)

    guarded = jax.custom_jvp(function)
    guarded.defjvp(refuse)

    @functools.wraps(function)
    def call(*arguments: object) -> Result:
        return guarded(*arguments)

    return call


def differentiable_once(tree: Tree) -> Tree:
    """The same values, through which a second derivative is refused."""

    def may_vary(leaf: Array) -> bool:
        return is_traced(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)

    guarded = iter(_once([leaf for leaf in jax.tree.leaves(tree) if may_vary(leaf)]))
    return jax.tree.map(lambda leaf: next(guarded) if may_vary(leaf) else leaf, tree)


@jax.custom_jvp
def _once(leaves: list[Array]) -> list[Array]:
    return leaves


@_once.defjvp
def _once_jvp(primals: tuple[list[Array]], tangents: tuple[list[Array]]) -> tuple[list[Array], list[Array]]:
    return refusing_derivatives(lambda leaves: leaves, _NO_SECOND_DERIVATIVES)(*primals), tangents[0]
