"""Heston's model with correlated rates: the expansion, the PDE, and the choice between them."""

import dataclasses

import jax
import numpy as np
import pytest
import stress
from support import HESTON, HYBRID, assert_close, assert_price

import jaxpricer as jp
from jaxpricer.engines import Sketch

PDE = jp.Cosine(terms=2**15)
slow = pytest.mark.slow


def two_currencies(volatility, rate_sigmas, correlations):
    """All have one structure, so they share their compiled code."""
    domestic, foreign = (
        jp.Rates(rate=0.02, factors=[jp.Factor(mean_reversion=reversion, sigma=sigma)])
        for reversion, sigma in zip((0.03, 0.05), rate_sigmas, strict=True)
    )
    return jp.Hybrid(
        spot=100.0,
        volatility=jp.Heston(**dict(zip(("v0", "kappa", "theta", "sigma", "rho"), volatility, strict=True))),
        domestic=domestic,
        foreign=foreign,
        correlation=dict(zip(("index.d1", "index.f1", "vol.d1", "d1.f1"), correlations, strict=True)),
    )


def calls(expiry, strikes=5):
    expiry = np.asarray(expiry, float)[..., None]
    return jp.European(strike=100 * np.exp(0.2 * np.sqrt(expiry) * np.linspace(-1.5, 1.5, strikes)), expiry=expiry)


@pytest.mark.parametrize(
    "model",
    [
        two_currencies((0.0075, 0.1, 0.04, 0.14, -0.6), (0.007, 0.012), (-0.15, -0.15, 0.0, 0.25)),
        two_currencies((0.05, 0.3, 0.05, 0.6, -0.3), (0.01, 0.0), (0.6, 0.0, 0.0, 0.0)),
        two_currencies((0.04, 1.0, 0.04, 0.5, -0.7), (0.01, 0.0), (-0.4, 0.0, 0.2, 0.0)),
    ],
    ids=["mild", "far from Feller", "where H1-HW diverges"],
)
def test_the_expansion_is_within_one_and_a_half_basis_points_and_within_its_error(model):
    expiry = np.array([[1.0], [10.0], [20.0]])
    options = jp.European(strike=100 * np.exp(0.1 * np.sqrt(expiry) * np.array([[-1, 0, 1]])), expiry=expiry)
    assert_close(jp.implied_vol(model, options, "expansion"), jp.implied_vol(model, options, PDE), atol=1.5e-4)
    expanded, solved = jp.evaluate(model, options, "expansion"), jp.evaluate(model, options, PDE)
    assert (abs(expanded.price - solved.price) <= expanded.error + solved.error).all()


@pytest.mark.parametrize(
    ("model", "expiry"),
    [
        (two_currencies((0.0925, 0.151, 0.0616, 1.312, -0.9344), (0.0079, 0.008), (0.154, -0.227, -0.199, 0.317)), 2),
        (two_currencies((0.1189, 0.153, 0.1027, 0.4, -0.9331), (0.0082, 0.0094), (-0.319, 0.212, 0.113, 0.198)), 30),
        (two_currencies((0.0425, 0.174, 0.0103, 0.0571, -0.7543), (0.0074, 0.0073), (0.128, -0.058, 0.182, 0.449)), 2),
        (two_currencies((0.04, 0.5, 0.04, 0.3, -0.99), (0.01, 0.01), (0.2, 0.0, -0.2, 0.3)), 10),
    ],
    ids=["large sigma", "long expiry", "small sigma", "rho of -0.99"],
)
@slow
def test_steep_correlation_matches_simulation(model, expiry):
    options = calls(expiry)
    simulated = jp.evaluate(model, options, jp.MonteCarlo(paths=2**17, steps=max(8, 96 // expiry)))
    exact = jp.price(model, options)
    assert_price(simulated, exact, cap=0.01 * exact.max())


@pytest.mark.slow
def test_the_default_takes_the_expansion_only_where_it_meets_the_tolerance():
    model = two_currencies((0.04, 1.0, 0.04, 0.5, -0.7), (0.01, 0.01), (-0.4, 0.0, 0.2, 0.0))
    options = calls([0.05, 20.0])
    default, expanded = jp.price(model, options), jp.price(model, options, "expansion")
    assert_close(default[0], expanded[0], atol=1e-5)
    assert abs(default[1] - expanded[1]).max() > 1e-3
    assert_close(default, jp.price(model, options, PDE), atol=2e-4)


def test_without_correlated_rates_the_expansion_is_the_true_price():
    assert_close(jp.price(HESTON, calls([1.0, 5.0]), "expansion"), jp.price(HESTON, calls([1.0, 5.0])), atol=1e-12)


def test_a_tolerance_below_the_bias_is_refused_with_the_remedy():
    model = two_currencies((0.04, 1.0, 0.04, 0.5, -0.7), (0.01, 0.01), (-0.4, 0.0, 0.2, 0.0))
    with pytest.raises(jp.PricingError, match="inaccurate"):
        jp.price(model, calls([1.0, 20.0]), "expansion", tolerance=1e-6)


@slow
def test_the_expansion_serves_pieces_jumps_and_two_dates():
    volatility = jp.Heston(
        v0=0.04,
        kappa=1.0,
        theta=jp.Piecewise(until=[2.0], values=[0.04, 0.06]),
        sigma=jp.Piecewise(until=[2.0], values=[0.5, 0.3]),
        rho=jp.Piecewise(until=[2.0], values=[-0.7, -0.2]),
    )
    jumps = jp.Jumps(intensity=0.2, mean=-0.1, stdev=0.1)
    model = dataclasses.replace(
        HYBRID, volatility=volatility, jumps=jumps, correlation={"index.d1": 0.4, "vol.d1": -0.2}
    )
    options = jp.ForwardStart(strike=[0.8, 1.0, 1.3], start=[[1.0], [4.0]], expiry=[[3.0], [9.0]])
    expanded, solved = jp.evaluate(model, options, "expansion"), jp.price(model, options, PDE)
    assert (abs(expanded.price - solved) <= expanded.error).all()
    assert abs(expanded.price - solved).max() < 0.1 * abs(jp.price(model, options, "h1hw") - solved).max()


@slow
@pytest.mark.xdist_group("steep models")
def test_steep_models_under_jit_all_have_prices_and_none_is_wrong():
    found = stress.judged(list(stress.steep_models(100)), "auto")
    assert found.ok.all()
    assert np.isnan(found.miss).mean() < 0.02
    assert np.nanmax(found.miss) <= 1


@slow
def test_greeks_at_steep_correlation_match_differences():
    model = two_currencies((0.1189, 0.153, 0.1027, 0.4, -0.9331), (0.0082, 0.0094), (-0.319, 0.212, 0.113, 0.198))
    options = calls([2.0, 30.0])
    greeks = jp.greeks(model, options)
    assert not greeks.status.any()
    for name, value in jp.parameters(model).items():
        step = 2e-3 * abs(value)
        up, down = (jp.price(jp.with_parameters(model, {name: value + h}), options, PDE) for h in (step, -step))
        assert_close(
            greeks.parameters[name] * value, (up - down) / (2 * step) * value, rtol=2e-4, atol=5e-3, err_msg=name
        )


@slow
def test_the_expansion_has_reverse_derivatives_under_vmap():
    def value(sigma):
        return jp.price(jp.with_parameters(HYBRID, {"volatility.sigma": sigma}), calls(5.0), "expansion").sum()

    sigmas = np.array([0.2, 0.7])
    differences = [(value(sigma + 1e-4) - value(sigma - 1e-4)) / 2e-4 for sigma in sigmas]
    assert_close(jax.jit(jax.vmap(jax.grad(value)))(sigmas), differences, rtol=1e-4)


def test_the_sketch_on_which_fits_iterate_matches_the_series():
    options = calls([0.1, 2.0, 30.0])
    assert_close(jp.price(HESTON, options, Sketch(), tolerance=1e-4), jp.price(HESTON, options), atol=2e-6)
