import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
import QuantLib as ql
from scipy.integrate import solve_ivp
from support import assert_close

import jaxpricer as jp
from jaxpricer.numerics import collocation, elementary, fourier_sum, quadrature, riccati, special
from jaxpricer.numerics.pointwise import pointwise

RNG = np.random.default_rng(0)


def ulps(ours, theirs):
    ours, theirs = np.asarray(ours), np.asarray(theirs)  # XLA would flush the least spacings to zero
    return np.max(abs(ours - theirs) / np.spacing(abs(theirs)))


def test_sine_and_cosine_are_within_a_few_ulps():
    x = RNG.choice([-1, 1], 200_000) * 10 ** RNG.uniform(-300, 6, 200_000)
    x = np.concatenate([x, RNG.uniform(-1e3, 1e3, 200_000)])
    assert ulps(elementary.cis(x).real, jnp.cos(x)) <= 4
    assert ulps(elementary.cis(x).imag, jnp.sin(x)) <= 4
    large = 10 ** RNG.uniform(6, 15, 10_000)
    assert (abs(elementary.cis(large) - np.exp(1j * large)) <= 2 * np.spacing(large)).all()


def test_logarithm_is_within_a_few_ulps():
    x = np.concatenate([10 ** RNG.uniform(-307, 308, 200_000), 1 + RNG.normal(size=100_000) * 1e-3])
    assert ulps(elementary.log(x), jnp.log(x)) <= 4
    np.testing.assert_array_equal(elementary.log(np.array([0, np.inf, -1, np.nan])), [-np.inf, np.inf, np.nan, np.nan])


def test_arctangent_is_within_a_few_ulps():
    y, x = RNG.normal(size=(2, 200_000)) * 10 ** RNG.uniform(-3, 3, (2, 200_000))
    assert ulps(elementary.arctan2(y, x), jnp.arctan2(y, x)) <= 4


def test_ratios_and_their_derivatives_are_right_at_zero():
    assert jax.value_and_grad(special.decay_integral)(0.0, 2.0) == pytest.approx((2.0, -2.0))
    assert jax.value_and_grad(special.log1p_ratio)(0.0) == pytest.approx((1.0, -0.5))
    z = np.array([1e-12 + 1e-9j, 0.003j, 0.005 - 0.001j, -3 + 1j])
    assert_close(special.log1p_ratio(z), [complex(mp.log1p(x) / x) for x in z], rtol=1e-13)


@pytest.mark.parametrize(("width", "reversible"), [(3, False), (64, False), (64, True)])
def test_fourier_sum_and_its_derivatives_match_the_plain_sum(width, reversible):
    coefficients, angle = RNG.normal(size=(2, 128)) + 1j * RNG.normal(size=(2, 128)), RNG.uniform(0, np.pi, (2, width))

    def plain(coefficients, angle):
        return (coefficients[:, None] * jnp.exp(1j * angle[..., None] * np.arange(5.0, 133)[None, None])).real.sum(-1)

    arguments = (coefficients, angle), (coefficients[::-1], angle)
    ours = jax.jit(lambda: jax.jvp(lambda c, a: fourier_sum.fourier_sum(c, a, 5.0, reversible), *arguments))()
    assert_close(ours, jax.jvp(plain, *arguments), atol=1e-9)
    assert_close(ours[0], plain(coefficients, angle), atol=2e-12)


@pytest.mark.parametrize("width", [8, 256], ids=["matrix", "horner"])
def test_a_block_of_the_cosine_sum_is_within_a_few_ulps_of_its_terms(width):
    coefficients = (RNG.normal(size=(20, 64)) + 1j * RNG.normal(size=(20, 64))) * 0.8 ** np.arange(64)
    angle = np.round(RNG.uniform(-2 * np.pi, 2 * np.pi, (20, width)) * 2**30) / 2**30  # so that its multiples are exact
    plain = (coefficients[:, None] * jnp.exp(1j * angle[..., None] * (0.5 + np.arange(64)))).real.sum(-1)
    ours = fourier_sum.fourier_sum(coefficients, angle, 0.5, False)
    assert (abs(np.asarray(ours - plain)) <= 6 * np.spacing(abs(coefficients).sum(1, keepdims=True))).all()


def test_slope_of_the_log_ratio_on_both_sides_of_its_series():
    z = np.array([1e-9j, 0.0039, 0.0041, -0.003 + 0.003j, -0.999, 50.0, -3 + 1j])
    with mp.workdps(40):
        expected = [complex(mp.diff(lambda x: mp.log1p(x) / x, x)) for x in z]
    assert_close(jax.jvp(special.log1p_ratio, (z,), (np.ones_like(z),))[1], expected, rtol=1e-10)


def test_pointwise_keeps_first_and_second_derivatives():
    def function(x, rows):
        return jnp.sin(x * rows[0]) * rows[1]

    x, rows = RNG.normal(size=3), RNG.normal(size=(2, 3))
    ours, plain = (
        jax.tree.leaves(jax.jit(jax.hessian(each, (0, 1)))(x, rows)) for each in (pointwise(function), function)
    )
    for found, expected in zip(ours, plain, strict=True):
        assert_close(found, expected, atol=1e-14)


def test_riccati_step_matches_an_ode_solver_from_any_start():
    sigma = 10 ** RNG.uniform(-3, 0.3, 150) * (RNG.random(150) > 0.1)
    u, h = 10 ** RNG.uniform(-2, 1.5, 150), 10 ** RNG.uniform(-3, 1, 150)
    a, c = sigma**2 / 2, -(u**2 + 1j * u) / 2
    b = 1j * u * sigma * RNG.uniform(-1, 1, 150) - RNG.choice([0, 0.01, 2], 150)
    start = -(10 ** RNG.uniform(-2, 2, 150)) + 30j * RNG.normal(size=150)

    def slope(_, state):
        return np.concatenate([h * (c + b * state[:150] + a * state[:150] ** 2), h * state[:150]])

    expected = solve_ivp(slope, (0, 1), np.append(start, 0 * start), "DOP853", rtol=1e-12, atol=1e-13).y[:, -1]
    step = riccati.step(a, b, c, start, h, h)
    assert_close(np.append(step.value, step.integral), expected, rtol=1e-8)


def test_relaxation_is_exact_for_slow_and_stiff_rates():
    rate = np.array([0j, 0.5 + 2j, 30 - 10j])
    forcing = np.exp(quadrature.gauss(32).nodes)[:, None] + 0 * rate
    expected = np.exp(-rate) + (np.e - np.exp(-rate)) / (1 + rate)
    assert_close(collocation.relax(rate, forcing, np.ones(3, complex))[1], expected, atol=1e-12)


def test_black_price_and_inverse_keep_their_digits_in_the_wings():
    vol = 10 ** RNG.uniform(-4, 0.8, 600)
    strike = np.exp(vol * RNG.uniform(-30, 30, 600) * RNG.choice([0, 0.01, 1], 600))
    terms = {"forward": 1.0, "strike": strike, "expiry": 1.0, "is_call": strike >= 1}
    with mp.workdps(50):
        sign = np.where(strike >= 1, 1, -1)
        d1 = [mp.mpf(v) / 2 - mp.log(k) / v for v, k in zip(vol, strike, strict=True)]
        exact = [
            float(s * (mp.ncdf(s * d) - k * mp.ncdf(s * (d - v))))
            for s, d, k, v in zip(sign.tolist(), d1, strike.tolist(), vol.tolist(), strict=True)
        ]
    assert_close(jp.black_price(vol=vol, **terms), exact, rtol=1e-10)
    assert_close(jp.black_implied_vol(exact, **terms).vol, vol, rtol=1e-13)


def test_implied_vol_has_a_status_outside_the_bounds():
    found = jp.black_implied_vol([9.0, 10.0, 100.0, -1.0, np.nan], forward=100.0, strike=90.0, expiry=1.0)
    np.testing.assert_array_equal(found.vol, [np.nan, 0, np.nan, np.nan, np.nan])
    assert found.status.tolist() == [jp.Status.OUT_OF_BOUNDS, 0, *[jp.Status.OUT_OF_BOUNDS] * 3]


def test_implied_vol_is_differentiated_implicitly():
    def round_trip(vol, strike):
        terms = {"forward": 100.0, "strike": strike, "expiry": 2.0}
        return jp.black_implied_vol(jp.black_price(vol=vol, **terms), **terms).vol

    slopes = jax.jit(jax.vmap(jax.grad(round_trip, (0, 1))))(np.full(3, 0.3), np.array([70.0, 100.0, 400.0]))
    assert_close(slopes, [[1] * 3, [0] * 3], atol=1e-11)


def test_bachelier_price_matches_quantlib():
    gain, deviation = np.array([-0.02, -0.001, 0.0, 0.015, 0.01]), np.array([0.005, 0.01, 0.01, 0.02, 0.0])
    expected = [ql.bachelierBlackFormula(ql.Option.Call, 0.0, *terms) for terms in zip(gain, deviation, strict=True)]
    assert_close(jp.bachelier_price(vol=deviation, forward=gain, strike=0.0, expiry=1.0), expected, rtol=1e-10)
