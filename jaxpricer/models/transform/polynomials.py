"""Polynomials in the transform's argument `s`. Their coefficients lie along the last axis, lowest power first."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpricer.numerics.special import scale_by


class Term(NamedTuple):
    """A weight, which varies within a segment of time, times a polynomial, which does not."""

    weight: Array
    polynomial: Array


def evaluate(polynomial: Array, s: Array) -> Array:
    """Each row's polynomial at that row's `s`."""
    s = jnp.expand_dims(s, range(polynomial.ndim - 2))
    total = polynomial[..., -1:].astype(s.dtype)
    for power in range(polynomial.shape[-1] - 2, -1, -1):
        total = total * s + polynomial[..., power, None].astype(s.dtype)
    return total


def evaluate_terms(terms: list[Term], s: Array) -> Array:
    """Their sum, at each node of one segment."""
    values = (scale_by(evaluate(term.polynomial, s)[None], term.weight[..., None]) for term in terms)
    return sum(values, jnp.zeros((1, 1, 1), complex))


def scale_terms(terms: list[Term], factor: Array) -> list[Term]:
    return [Term(term.weight * factor, term.polynomial) for term in terms]


def multiply(first: Array, second: Array) -> Array:
    """The quadratic that two linear polynomials make."""
    constant = first[..., 0] * second[..., 0]
    linear = first[..., 0] * second[..., 1] + first[..., 1] * second[..., 0]
    return jnp.stack([constant, linear, first[..., 1] * second[..., 1]], -1)


def as_quadratic(linear: Array) -> Array:
    return jnp.concatenate([linear, jnp.zeros_like(linear[..., :1])], -1)


def compensated(first: Array, second: Array) -> Array:
    """`(first - 1) second`: a covariance's share of the exponent, less the drift that keeps a forward a martingale."""
    return multiply(first, second) - as_quadratic(second)
