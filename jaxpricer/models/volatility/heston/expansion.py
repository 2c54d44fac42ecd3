"""The log of the true transform over the uncorrelated one, to second order in the correlations with the rates.

The uncorrelated transform `exp(A + D v)` defines a complex measure under which `v` is still a square-root process, with
the drift `kappa theta + b v`, where `b = sigma q1 - kappa + sigma^2 D`. With its moments, and `w = p1 + sigma q0 D`:

    first order     integral of w E[sqrt v]
    second order    integral of sigma^2/2 E[v] H^2 + sigma q0 E[sqrt v] H
    H' = b H + w Cov(sqrt v, v) / Var(v),  in time to go

The second order treats `sqrt v` as linear in `v`. Arrays run over segments, nodes, rows and frequencies.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.models.transform import Problem, Transform
from jaxpricer.models.transform.sampling import Sampler, Stencil
from jaxpricer.models.volatility.heston.tilt import Tilt, corrected_transform, tilt_on
from jaxpricer.models.volatility.segment import Process, Segment
from jaxpricer.models.volatility.variance import Variance
from jaxpricer.models.volatility.variance.roots import ROUGH_RULE, Transition, root_moments
from jaxpricer.numerics import loops, quadrature, special
from jaxpricer.numerics.special import abs_squared, as_complex, modulus, reciprocal, scale_by
from jaxpricer.runtime.fusion import materialise

_NEGLIGIBLE = 1e-7
_DEGREE = 5
_NO_VARIANCE = 1e-30
_NO_SPREAD = 1e-10  # of the variance of `v` over its squared mean, below which their ratio is lost in rounding


class _Share(NamedTuple):
    """Of a term's size, that may be bias. It grows as `v` spreads, since `sqrt v` is then less like a straight line."""

    least: float
    added: float
    halfway: float
    """The dispersion at which half is added."""

    def at(self, dispersion: Array) -> Array:
        return self.least + self.added * dispersion / (dispersion + self.halfway)


# Fitted to twice the worst bias of 1,800 random models. `scripts/stress.py rates` holds them to account on others.
_FIRST_ORDER_SHARE = _Share(least=6e-5, added=0.004, halfway=300.0)
_SECOND_ORDER_SHARE = _Share(least=0.32, added=0.4, halfway=10.0)
_THIRD_ORDER_FACTOR = 4.0  # on what the ratio of the first two orders foretells
_QUADRATURE_FACTOR = 90.0  # integrands that the rule hardly resolves also strain the running sum and the Laplace rule


def transform(variance: Variance, problem: Problem) -> Transform:
    """It takes half the nodes and frequencies. Its check differs by the estimate of the bias, and in interpolation."""
    halved = dataclasses.replace(problem.resolution, nodes=problem.resolution.nodes // 2)
    problem = dataclasses.replace(problem, resolution=halved)

    def solve(nodes: Array) -> Array:
        log_ratio, bias = _expand(variance, problem, nodes[0])
        return jnp.stack([log_ratio, log_ratio + as_complex(bias)])

    count = problem.resolution.frequencies // 2
    sampler = Sampler(solve, Stencil(count, _DEGREE), Stencil(count, _DEGREE - 2), _NEGLIGIBLE)
    return corrected_transform(variance, problem, sampler)


class _Moments(NamedTuple):
    """Of `v` under the complex measure."""

    mean: Array
    mean_root: Array
    root_slope: Array
    """Of the regression of `sqrt v` on `v`."""
    dispersion: Array
    """The size of the variance over the squared mean."""


def _expand(variance: Variance, problem: Problem, s: Array) -> tuple[Array, Array]:
    """The log of the ratio, and an estimate of its bias."""
    clock = problem.clock
    rule = problem.rule
    fractions = np.append(rule.nodes, 1.0)
    _, p1, q0 = problem.coefficients(problem.node_times)
    # At a segment's beginning only `D` is wanted, so any weight will do there.
    p1, q0 = (
        [term._replace(weight=jnp.pad(term.weight, ((0, 0), (0, 1), (0, 0)))) for term in terms] for terms in (p1, q0)
    )
    segments = Segment(Process.on(clock, variance), problem.p2, problem.q1, p1, q0)

    def retreat(later_d: Array, segment: Segment) -> tuple[Array, tuple[Tilt, Transition]]:
        d, tilt = tilt_on(segment, s, later_d if clock.segments > 1 else None, fractions)
        # The nodes are symmetric, so the time since the segment began is another node's time to go.
        decay, elapsed = (jnp.concatenate([part[-2::-1], part[-1:]]) for part in (d.decay, d.elapsed))
        undamped = jnp.concatenate([d.damping[:-1], jnp.ones_like(d.damping[:1])]) * reciprocal(d.damping[-1:])
        kappa, theta, sigma, _ = segment.process.by_node_and_frequency()
        area = elapsed * undamped
        since_beginning = Transition(scale_by(area, kappa * theta), scale_by(area, sigma**2 / 2), decay * undamped**2)
        return d.value[-1], (Tilt._make(part[:-1] for part in tilt), since_beginning)

    _, (tilt, transitions) = materialise(loops.scan(retreat, jnp.zeros_like(s), segments, reverse=True))
    moments = _moments(variance.v0, transitions)
    h = _running_sum(tilt.source * moments.root_slope, tilt.drift_slope, problem.node_times)
    sigma = segments.process.sigma[:, None, :, None]
    first_order = tilt.source * moments.mean_root
    from_variance = scale_by(moments.mean * h * h, sigma**2 / 2)
    from_drift = tilt.drift * moments.mean_root * h
    length = clock.length[..., None]
    total = rule.integrate(scale_by(first_order + from_variance + from_drift, length[:, None]).sum(0))

    first_order, from_variance, from_drift, length = lax.stop_gradient((first_order, from_variance, from_drift, length))
    first_size = modulus(first_order)
    second_size = modulus(from_variance) + modulus(from_drift)
    unsure = first_size * _FIRST_ORDER_SHARE.at(moments.dispersion)
    unsure += second_size * _SECOND_ORDER_SHARE.at(moments.dispersion)
    sizes = (jnp.stack([first_size, second_size, unsure], 2) * length[:, None, None]).sum(0)
    first_size, second_size, unsure = quadrature.along_first_axis(rule.weights, sizes)
    third_order = _THIRD_ORDER_FACTOR * second_size**2 / (first_size + second_size + _NO_VARIANCE)
    return total.value, unsure + third_order + _QUADRATURE_FACTOR * total.error


def _moments(v0: Array, since_beginning: Transition) -> _Moments:
    """From each segment's transitions to its nodes, and last to its end."""
    shape = since_beginning.kept[:, :-1].shape
    order = np.arange(shape[0])
    is_earlier = (order[:, None] < order[None]).reshape(shape[0], shape[0], 1, 1, 1)
    is_own = (order[:, None] == order[None]).reshape(is_earlier.shape)

    def on_the_way(part: Array, if_later: float) -> Array:
        """Each segment's part in reaching each node."""
        own = jnp.where(is_own, part[:, None, :-1], if_later)
        return jnp.where(is_earlier, part[:, None, -1:], own).reshape(shape[0], -1)

    gained, scale, kept = since_beginning
    transitions = Transition(on_the_way(gained, 0.0), on_the_way(scale, 0.0), on_the_way(kept, 1.0))

    def advance(earlier: tuple[Array, Array, Array], transition: Transition) -> tuple[Array, Array, Array]:
        mean, spread, scale = earlier
        kept_mean = mean * transition.kept
        spread = spread * transition.kept**2 + transition.scale * (2 * kept_mean + transition.gained)
        return kept_mean + transition.gained, spread, scale * transition.kept + transition.scale

    zero = jnp.zeros_like(transitions.kept[0])
    mean, spread, scale = loops.fold(advance, (zero + as_complex(v0), zero, zero), transitions)
    root_unit = materialise(_root_unit(*lax.stop_gradient((mean, scale))))
    per_unit = reciprocal(root_unit * root_unit)
    scaled = transitions._replace(gained=transitions.gained * per_unit[None], scale=transitions.scale * per_unit[None])
    unit_v0, unit_mean, unit_spread, scaled = materialise(
        (scale_by(per_unit, v0), mean * per_unit, spread * per_unit**2, scaled)
    )
    roots = root_moments(unit_v0, scaled, unit_mean, ROUGH_RULE)
    covariance = roots.covariance + ROUGH_RULE.left_weight * unit_spread
    slope = (covariance + _NO_SPREAD / 2) * reciprocal(unit_spread + _NO_SPREAD)
    found = _Moments(
        mean=mean,
        mean_root=root_unit * (roots.mean + ROUGH_RULE.left_weight * unit_mean),
        root_slope=slope * reciprocal(root_unit),
        dispersion=lax.stop_gradient(modulus(spread) / (abs_squared(mean) + _NO_VARIANCE)),
    )
    return jax.tree.map(lambda part: part.reshape(shape), materialise(found))


def _root_unit(mean: Array, scale: Array) -> Array:
    """The square root of a typical `v`. Its phase lies between the mean's and the scale's, which keeps `L` tame."""
    mean_size = modulus(mean) + _NO_VARIANCE
    scale_size = modulus(scale) / 2 + _NO_VARIANCE
    from_mean = scale_by(special.sqrt(mean + _NO_VARIANCE), jnp.sqrt(mean_size))
    from_scale = scale_by(special.sqrt(scale / 2 + _NO_VARIANCE), jnp.sqrt(scale_size))
    return scale_by(from_mean + from_scale, lax.rsqrt(mean_size + scale_size))


def _running_sum(forcing: Array, growth: Array, times: Array) -> Array:
    """`H' = growth H + forcing` from the expiry back through every node, by Lobatto IIIC, which damps any stiffness."""
    shape = forcing.shape
    forcing, growth, times = (part[::-1].reshape(-1, *part.shape[2:]) for part in (forcing, growth, times))

    def previous(part: Array) -> Array:
        return jnp.concatenate([part[:1], part[:-1]])

    gap = (previous(times) - times)[..., None]
    before = scale_by(previous(growth), -gap)
    after = scale_by(growth, -gap)
    kept = reciprocal(1 + (before + after + before * after) / 2)
    gained = scale_by(previous(forcing) + forcing * (1 + before), gap / 2)

    def step(h: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        gained, kept = inputs
        h = (h + gained) * kept
        return h, h

    _, sums = loops.scan(step, jnp.zeros_like(forcing[0]), (gained, kept))
    return sums.reshape(shape)[::-1]
