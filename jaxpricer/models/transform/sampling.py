"""A costly transform along a line: a cheap one, times a ratio that is solved at a few frequencies and interpolated.

The log of that ratio is nearly quadratic in `s`. It is found twice, as well as can be and as a rougher check, and the
difference is the error estimate. Arrays run over those two, then rows, then frequencies.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.models.transform.solution import ENDS, Line, Moment, Transform
from jaxpricer.numerics import elementary
from jaxpricer.numerics.special import abs_squared, modulus, reciprocal
from jaxpricer.runtime.fusion import materialise

_LARGEST_LEAP = 0.5  # of the log, from where the nodes before it lead
_STRAY_FROM = 0.01
_SMOOTHNESS_ORDER = 6
_PROBES = np.append(0.0, 4 * 1.4 ** np.arange(31))[None]  # frequencies, times the deviation


class Stencil(NamedTuple):
    """Evenly spaced nodes, and a polynomial through the nearest few. Trouble at one node stays near that node."""

    size: int
    degree: int


class Sampler(NamedTuple):
    solve: Callable[[Array], Array]
    """The log of the ratio at `s`, which has the best estimate's nodes and then the check's."""
    best: Stencil
    check: Stencil
    negligible: float
    """The line ends where the transform, over the frequency, has fallen to this."""
    may_resonate: bool = False
    """Whether the solver can fail at one frequency alone. Derivatives then fail first, so the error keeps its own."""


def sampled_transform(guide: Transform, base: Transform, sampler: Sampler) -> Transform:
    """`base` times the sampler's ratio. The guide says where its moments are finite, and how far the line must go."""
    stencils = sampler.best, sampler.check
    size = sampler.best.size
    counts = np.array([stencil.size for stencil in stencils])[:, None, None]
    shares = np.minimum((np.arange(size) + 0.5) / (counts - 0.5), 1)

    def corrected(moment: Moment, log_ratios: Array) -> Moment:
        best, check = log_ratios
        miss = best - check if sampler.may_resonate else lax.stop_gradient(best - check)
        return moment._replace(log=moment.log + best, error=moment.error + modulus(miss))

    def line(origin: Array, radius: Array) -> Line:
        reach = _reach(guide, origin, sampler.negligible)
        # The nodes are even in a variable in which the nearest singularity is no nearer than at other frequencies.
        radius = jnp.minimum(radius, reach)[:, None]
        span = jnp.arcsinh(reach[:, None] / radius)
        frequencies = radius[None] * jnp.sinh(span[None] * shares)
        nodes = lax.complex(jnp.broadcast_to(origin[None, :, None], frequencies.shape), frequencies)
        at_nodes, at_ends = _solve(sampler, nodes, base.two_dates)

        def between_ends(s: Array) -> Array:
            return at_ends[..., :1] + (at_ends[..., 1:] - at_ends[..., :1]) * s

        curvature = (at_nodes - between_ends(nodes)) * reciprocal(nodes * (nodes - 1))
        if sampler.may_resonate:
            curvature = _without_stray(curvature, nodes, stencils)
        curvature, last_sound = _held_where_unsound(curvature, nodes)
        polynomials = _polynomials(curvature, stencils)

        def at(s: Array) -> Moment:
            share = jnp.minimum(jnp.arcsinh(lax.stop_gradient(s.imag) / radius) / span, 1)
            position = share[None] * (counts - 0.5) + 0.5
            interval = jnp.minimum(position.astype(int), counts - 1)
            coefficients = jnp.take_along_axis(polynomials, interval[..., None], 2, mode="clip")
            offset = (position - interval - 0.5).astype(complex)
            interpolated = elementary.polynomial(offset, jnp.unstack(coefficients, axis=-1))
            return corrected(base.at(s), between_ends(s[None]) + interpolated * (s * (s - 1))[None])

        return Line(at, corrected(base.ends(), at_ends), jnp.take_along_axis(frequencies, last_sound, 2).min((0, 2)))

    return dataclasses.replace(guide, true_line=line)


def _solve(sampler: Sampler, nodes: Array, two_dates: bool) -> tuple[Array, Array]:
    """At the nodes, and at `s = 0` and `s = 1`. With one date the ratio is 1 at those."""
    ends = jnp.broadcast_to(ENDS, (*nodes.shape[:2], 2))
    if not two_dates:
        return materialise(sampler.solve(nodes)), jnp.zeros_like(ends)
    solved = materialise(sampler.solve(jnp.concatenate([nodes, ends], 2)))
    return solved[..., :-2], solved[..., -2:]


def _without_stray(curvature: Array, nodes: Array, stencils: tuple[Stencil, Stencil]) -> Array:
    """The one value that most spoils the smoothness is replaced by what its neighbours foretell, if it is far off."""
    size = curvature.shape[2]
    roughness = np.zeros((2, size, size))
    for matrix, stencil in zip(roughness, stencils, strict=True):
        differences = np.diff(np.eye(stencil.size, size), _SMOOTHNESS_ORDER, axis=0)
        matrix += differences.T @ differences
    weights = np.diagonal(roughness, axis1=1, axis2=2)[:, None]
    from_others = (np.eye(size) - 1) * roughness / np.maximum(weights, 1)
    foretold = jnp.einsum("crk,cki->cri", curvature, from_others.astype(complex))
    misses = lax.stop_gradient(curvature - foretold)
    is_worst = np.arange(size)[None, None] == (abs_squared(misses) * weights).argmax(2, keepdims=True)
    is_stray = is_worst & (modulus(misses * nodes * (nodes - 1)) > _STRAY_FROM)
    return jnp.where(is_stray, foretold, curvature)


def _held_where_unsound(curvature: Array, nodes: Array) -> tuple[Array, Array]:
    """Where the transform is tiny, the ratio can have zeros, at which a solver leaps. The line ends before the first.

    Returns the values with the last sound one in place of all later ones, and its place.
    """
    leaps = modulus(lax.stop_gradient(jnp.diff(curvature, 3, axis=2) * (nodes * (nodes - 1))[..., 3:]))
    places = np.arange(curvature.shape[2])[None, None]
    last_sound = jnp.where(leaps <= _LARGEST_LEAP, places[..., -1:], places[..., 2:-1]).min(2, keepdims=True)
    return jnp.take_along_axis(curvature, jnp.minimum(places, last_sound), 2), last_sound


def _polynomials(values: Array, stencils: tuple[Stencil, Stencil]) -> Array:
    """For each interval between nodes. The real part is even in the frequency, and the imaginary part odd."""
    size, degree = stencils[0]
    matrices = np.stack([_to_polynomials(stencil, size, degree) for stencil in stencils], 1)
    real, imaginary = jnp.einsum("pcrk,pckid->pcrid", jnp.stack([values.real, values.imag]), matrices)
    return lax.complex(real, imaginary)


@functools.cache
def _to_polynomials(stencil: Stencil, size: int, degree: int) -> np.ndarray:
    """From an even function's values, and from an odd one's; padded with zeros to `size` nodes and that `degree`."""
    matrices = np.zeros((2, size, size, degree + 1))
    width = stencil.degree + 1
    for interval in range(stencil.size):
        first = min(interval - width // 2, stencil.size - width)
        nodes = np.arange(first, first + width)
        weights = np.linalg.inv(np.vander(nodes + 0.5 - interval, increasing=True))
        for node, weight in zip(nodes, weights.T, strict=True):
            mirrored = max(node, -1 - node)
            matrices[0, mirrored, interval, :width] += weight
            matrices[1, mirrored, interval, :width] += weight if node >= 0 else -weight
    return matrices


def _reach(guide: Transform, origin: Array, negligible: float) -> Array:
    """The frequency beyond which a price has nothing left to gain."""
    frequencies = lax.stop_gradient(_PROBES / jnp.sqrt(guide.variance[:, None] + 1e-20))
    moment = guide.at(lax.complex(jnp.broadcast_to(origin[:, None], frequencies.shape), frequencies))
    log_size = lax.stop_gradient(moment.log.real + moment.rebound)
    excess = log_size - log_size[:, :1] - np.log1p(_PROBES) - math.log(negligible)
    # Where the excess last passes through 0, between two probes.
    share = excess[:, :-1] / (excess[:, :-1] - jnp.minimum(excess[:, 1:], 0))
    crossings = frequencies[:, :-1] + share * jnp.diff(frequencies, axis=1)
    return jnp.where(excess[:, :-1] > 0, crossings, frequencies[:, 1:2]).max(1)
