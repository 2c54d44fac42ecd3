import dataclasses
import re

import jax
import mpmath as mp
import numpy as np
import pytest
from scipy.integrate import quad
from support import BLACK, HESTON, HYBRID, assert_close, assert_price, reference_model

import jaxpricer as jp
from jaxpricer.engines.fourier.tile import FixedClaim, Job, value_tile
from jaxpricer.models.volatility.variance import roots
from jaxpricer.products import Legs


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dataclasses.replace(HESTON.volatility, rho=1.5), "rho is 1.5, but must be between -1 and 1"),
        (lambda: dataclasses.replace(HESTON.volatility, v0="a"), "v0 is 'a', but must be a number"),
        (lambda: jp.with_parameters(HESTON, {"spot": np.nan}), "spot is nan"),
        (lambda: jp.with_parameters(HESTON, {"volatility.kapa": 1}), "did you mean 'volatility.kappa'"),
        (lambda: jp.with_parameters(HYBRID, {"correlation.d1.index": 0.9}), "positive semi-definite"),
        (lambda: dataclasses.replace(HYBRID, correlation={"index.f1": 0.1}), "unknown Brownian motion 'f1'"),
        (lambda: dataclasses.replace(HYBRID, correlation={"vol.index": 0.1}), "the volatility's rho"),
        (lambda: jp.price(jp.with_parameters(BLACK, {"spot": [1, 2]}), jp.European(strike=1, expiry=1)), "jax.vmap"),
        (lambda: jp.Piecewise(until=[2.0, 1.0], values=[1, 2, 3]), "must be increasing"),
        (lambda: jp.Rates(times=[1.0], rate=0.02), "rate, or else times"),
        (lambda: jp.European(strike=[1, 2], expiry=[1, 2, 3]), "do not broadcast"),
        (lambda: jp.YearOnYearCap(strike=0.02, start=-0.5, expiry=2), "base must give"),
        (lambda: jp.price(HESTON, jp.European(strike=1, expiry=1), "hlhw"), "did you mean 'h1hw'"),
    ],
)
def test_bad_values_are_named(make, message):
    with pytest.raises(jp.InputError, match=re.escape(message)):
        make()


def test_mean_of_root_variance_matches_the_hypergeometric_form():
    mean_root = jax.jit(lambda variance, time: roots.mean_root(variance, time[None], 36)[0])
    for v0, theta, kappa, sigma, time in 10 ** np.random.default_rng(0).uniform(
        [-4, -4, -2, -1, -2], [0, 0, 1, 0.5, 1.5], (60, 5)
    ):
        scale, dof = sigma**2 * -np.expm1(-kappa * time) / (4 * kappa), 4 * kappa * theta / sigma**2
        series = mp.hyp1f1(-0.5, dof / 2, -v0 * np.exp(-kappa * time) / scale / 2)
        expected = float(mp.sqrt(2 * scale) * mp.gammaprod([(dof + 1) / 2], [dof / 2]) * series)
        assert mean_root(jp.Variance(v0=v0, kappa=kappa, theta=theta, sigma=sigma), time) == pytest.approx(
            expected, rel=1e-7
        )


def test_jarrow_yildirim_year_on_year_convexity():
    """Mercurio's (2005) formula."""
    model = reference_model("Jarrow-Yildirim")
    (a_n, sigma_n), (a_r, sigma_r), q = (0.03, 0.009), (0.04, 0.008), 0.78 * 0.009 / 0.07

    def bond(a, time):
        return -np.expm1(-a * time) / a

    start = np.array([1.0, 4.0, 9.0])
    b_n, b_r = bond(a_n, start), bond(a_r, start)
    gamma = sigma_r * bond(a_r, 1) * (b_r * (-0.29 * 0.014 - sigma_r * b_r / 2 + q * (1 + a_r * b_n)) - q * b_n)
    assert sigma_n == model.domestic.factors[0].sigma
    found = jp.fair_rate(model, jp.YearOnYearSwap(strike=0.0, start=start, expiry=start + 1))
    assert_close(found.rate, np.exp(0.023 + gamma) - 1, atol=1e-12)
    assert_close(found.convexity, np.exp(0.023) * np.expm1(gamma), atol=1e-12)


def test_piecewise_rate_volatility_and_negative_mean_reversion():
    factor = jp.Factor(mean_reversion=-0.03, sigma=jp.Piecewise(until=[1.0, 3.0], values=[0.02, 0.005, 0.015]))
    model = dataclasses.replace(BLACK, domestic=jp.Rates(rate=-0.01, factors=[factor]), correlation={"d1.index": -0.5})

    def variance(time):
        bond = (0.02 if time < 1 else 0.005 if time < 3 else 0.015) * np.expm1(0.03 * (8 - time)) / 0.03
        return 0.04 + bond**2 - 0.2 * bond

    expected = np.sqrt(quad(variance, 0, 8, points=[1, 3])[0] / 8)
    assert jp.implied_vol(model, jp.European(strike=90.0, expiry=8.0)) == pytest.approx(expected, rel=1e-11)


def test_the_program_does_not_grow_with_the_number_of_pieces():
    def size(count):
        pieces = jp.Piecewise(until=np.arange(1.0, count), values=np.full(count, 0.3))
        model = dataclasses.replace(HYBRID, volatility=dataclasses.replace(HESTON.volatility, sigma=pieces))
        legs = Legs(None, np.ones(1), *np.ones((4, 1, 8)))
        job = Job(FixedClaim(is_digital=False, tilt=0), is_swap=False, settings=jp.Cosine())
        return str(jax.make_jaxpr(value_tile.function)(job, model, legs, 1e-6)).count(" = ")

    assert size(60) <= 1.02 * size(6)


@pytest.mark.parametrize("method", ["h1hw", "auto"])
@pytest.mark.slow
def test_pieces_with_equal_values_change_nothing(method):
    def pieces(value):
        return jp.Piecewise(until=[0.5, 2.0], values=[value] * 3)

    volatility = jp.Heston(
        v0=0.01, kappa=pieces(1.5), theta=pieces(0.0125), sigma=pieces(0.2), rho=pieces(-0.6), scale=pieces(2.0)
    )
    calls = jp.European(strike=[80.0, 120.0], expiry=[[0.5], [1.0], [6.0]])
    cut = jp.price(dataclasses.replace(HYBRID, volatility=volatility), calls, method)
    assert_close(cut, jp.price(HYBRID, calls, method), atol=2e-4 if method == "auto" else 1e-6)


@pytest.mark.slow
def test_mercurio_moreni_freezings_are_near_the_unfrozen_simulation():
    plain = reference_model("Mercurio-Moreni")
    model = dataclasses.replace(plain, libor=jp.Libor(sigma=[0.3] * 5, rho_vol=[0.4] * 5, rho_index=[0.6] * 4))
    caps = jp.YearOnYearCap(strike=[0.01, 0.03], expiry=5.0)
    simulated = jp.evaluate(model, caps, jp.MonteCarlo(paths=200_000, steps=12))
    for method in "freeze1", "freeze2":
        assert_price(simulated, jp.price(model, caps, method), cap=2e-5, allowance=0.003 * simulated.price)
    assert abs(jp.price(plain, caps) - simulated.price)[0] > 10 * simulated.error[0]
    with pytest.raises(jp.InputError, match="'freeze1', 'freeze2' or 'mc'"):
        jp.price(model, caps)
    assert jp.evaluate(plain, jp.YearOnYearCap(strike=0.02, expiry=[5.0, 4.5])).words.tolist() == [
        "ok",
        "invalid_trade",
    ]


def test_periods_roll_back_and_a_running_one_uses_its_base():
    swap = jp.YearOnYearSwap(strike=0.02, start=[-1.75, 0.25], expiry=1.5, base=97.0, notional=3.0)
    last = np.exp(-0.045) * (np.exp(0.03) - 1.02)
    first = np.exp(-0.015) * np.array([100 * np.exp(0.015) / 97 - 1.02, 0.25 * (np.exp(0.0075) - 1.02)])
    assert_close(jp.price(BLACK, swap), 3 * (first + last), atol=1e-13)
    seasoned = jp.ZeroCouponSwap(strike=0.02, start=-2.0, expiry=3.0, base=90.0)
    assert jp.price(BLACK, seasoned) == pytest.approx(100 / 90 - np.exp(-0.09) * 1.02**5)
    assert jp.fair_rate(BLACK, seasoned).rate == pytest.approx((100 / 90 * np.exp(0.09)) ** 0.2 - 1)


@pytest.mark.parametrize("name", ["Heston, three rate factors", "Schobel-Zhu, piecewise", "Mercurio-Moreni"])
def test_a_model_prints_as_it_would_be_typed(name):
    model = reference_model(name)
    assert eval(repr(model), {name: getattr(jp, name) for name in jp.__all__}) == model
    assert max(map(len, repr(model).splitlines())) <= 120
