"""Which derivatives of a simulation are given, and the refusals of those that would be biased."""

from collections.abc import Callable
from typing import NoReturn, TypeVar

import jax
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxpricer.core.errors import InputError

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


def with_derivatives_from(
    differentiable: Callable[[Tree], Result] | None, function: Callable[[Tree], Result], arguments: Tree
) -> Result:
    """`function(arguments)`. Its first derivatives are those of another way to write it, or are refused without one."""
    leaves, structure = jax.tree.flatten(arguments)

    @jax.custom_jvp
    def of_leaves(*leaves: Array) -> Result:
        return function(jax.tree.unflatten(structure, leaves))

    def with_tangent(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Result, Result]:
        if differentiable is None:
            raise InputError(NO_DERIVATIVES)
        moving = [n for n, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]
        primals = _refusing_second_derivatives(primals)

        def of_moving(*moved: Array) -> Result:
            replaced = dict(zip(moving, moved, strict=True))
            return differentiable(
                jax.tree.unflatten(structure, [replaced.get(n, leaf) for n, leaf in enumerate(primals)])
            )

        _, change = jax.jvp(of_moving, [primals[n] for n in moving], [tangents[n] for n in moving])
        return of_leaves(*primals), change

    of_leaves.defjvp(with_tangent, symbolic_zeros=True)
    return of_leaves(*leaves)


@jax.custom_jvp
def _refusing_second_derivatives(values: Tree) -> Tree:
    return values


@_refusing_second_derivatives.defjvp
def _refuse(primals: tuple[Tree], tangents: tuple[Tree]) -> NoReturn:
    raise InputError(_NO_SECOND_DERIVATIVES)
