"""Calls and puts near the money from a few dozen values of the transform, for an optimiser to iterate on.

It is the integral of Lewis (2001) by the trapezoid rule in `t`, where the frequency is `sinh(t) / 2`. Without jumps the
log of the transform is so smooth in `t` that most of its values can be interpolated. Nothing is searched for or
repeated, so the program is small, and a derivative in one more parameter costs little.
"""

import dataclasses
import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.engines.fourier.settings import Answer, Fourier, Request
from jaxpricer.models.transform import Transform
from jaxpricer.numerics import elementary, special
from jaxpricer.numerics.special import modulus, scale_by
from jaxpricer.runtime.fusion import materialise

_INTERVALS = 32
_POINTS_IN_EACH = 12
_HALF_STENCIL = 8
_REACH = 60.0  # over the deviation


@dataclasses.dataclass(frozen=True, kw_only=True)
class Sketch(Fourier):
    """For payoffs of one date. Its `error` tells only of the integral's tail, so its prices need checking."""

    def invert(self, transform: Transform, request: Request) -> Answer:
        # A whole span keeps the points still while the parameters move a little, and so keeps the loss smooth.
        span = jnp.ceil(jnp.log(4 * _REACH / request.deviation))[:, None]
        interval = span / _INTERVALS
        coarse = jnp.sinh(interval * (np.arange(_INTERVALS + _HALF_STENCIL) + 0.5)[None]) / 2
        solved = transform.at(lax.complex(jnp.full_like(coarse, 0.5), coarse)).log
        curvature = scale_by(solved, 1 / (coarse**2 + 0.25))
        even, odd = _interpolation()

        step = interval / _POINTS_IN_EACH
        u = materialise(jnp.sinh(step * (np.arange(even.shape[1]) + 0.5)[None]) / 2)
        log = scale_by(lax.complex(curvature.real @ even, curvature.imag @ odd), u**2 + 0.25)
        terms = materialise(scale_by(special.exp(log), step / math.pi * lax.rsqrt(u**2 + 0.25)))
        waves = materialise(elementary.cis(u[..., None] * request.x[:, None]))
        sums = jnp.einsum("rk,rkw->rw", _side_by_side(terms), _side_by_side(waves))

        is_call = request.x >= 0
        root_strike = jnp.exp(request.x / 2)
        value = jnp.where(is_call, 1.0, root_strike**2) - root_strike * sums
        tail = lax.stop_gradient(root_strike * modulus(terms[:, -1:]) / step)
        return Answer(value, is_call, tail, jnp.zeros(value.shape, bool), transform.ends())


def _side_by_side(values: Array) -> Array:
    return jnp.concatenate([values.real, values.imag], 1)


@functools.cache
def _interpolation() -> np.ndarray:
    """From the coarse values to the fine ones by Lagrange's formula: for an even function, and for an odd one."""
    matrices = np.zeros((2, _INTERVALS + _HALF_STENCIL, _INTERVALS * _POINTS_IN_EACH))
    for point in range(matrices.shape[2]):
        place = (point + 0.5) / _POINTS_IN_EACH - 0.5
        nodes = math.floor(place) + np.arange(1 - _HALF_STENCIL, 1 + _HALF_STENCIL)
        for node in nodes:
            others = nodes[nodes != node]
            weight = np.prod((place - others) / (node - others))
            matrices[:, max(node, -1 - node), point] += weight, weight if node >= 0 else -weight
    return matrices
