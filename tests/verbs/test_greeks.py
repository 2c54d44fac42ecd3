import dataclasses

import numpy as np
import pytest
from support import BLACK, HESTON, HYBRID, ROOT, assert_close

import jaxpricer as jp

CALLS = jp.European(strike=[70.0, 100.0, 140.0], expiry=[[0.7], [8.0]], notional=2.0)
ZEROS = {"d1.mean_reversion": 0.0, "volatility.sigma": 0.0, "correlation.index.d1": 0.0}


def slope(function, h):
    """One-sided, so that it serves at the edge of a range, and of fourth order."""
    return sum(weight * function(n * h) for n, weight in enumerate([-25, 48, -36, 16, -3])) / (12 * h)


def central(function, h):
    return np.asarray(8 * (function(h) - function(-h)) - function(2 * h) + function(-2 * h))[()] / (12 * h)


@pytest.mark.parametrize(("method", "tolerance"), [("h1hw", 1e-10), pytest.param("auto", None, marks=pytest.mark.slow)])
@pytest.mark.parametrize("changes", [{}, ZEROS], ids=["ordinary", "zeros"])
def test_every_greek_matches_differences(method, tolerance, changes):
    model = jp.with_parameters(HYBRID, changes)
    greeks, numbers = jp.greeks(model, CALLS, method), jp.parameters(model)

    def price(moves, time=0.0):
        moved = jp.with_parameters(model, {name: numbers[name] + move for name, move in moves.items()})
        calls = dataclasses.replace(CALLS, expiry=CALLS.expiry - time)
        return np.asarray(jp.price(moved, calls, method, tolerance=tolerance))

    def at(spot, vol):
        return price({"spot": spot, "volatility.v0": (0.2 + vol) ** 2 - 0.04})

    expected = {
        "delta": central(lambda h: at(h, 0), 0.2),
        "gamma": central(lambda h: central(lambda k: at(h + k, 0), 0.3), 0.3),
        "vega": central(lambda h: at(0, h), 2e-3),
        "volga": central(lambda h: central(lambda k: at(0, h + k), 3e-3), 3e-3),
        "vanna": central(lambda h: central(lambda k: at(h, k), 3e-3), 0.3),
        "theta": central(lambda h: price({}, h), 0.01),
        "rho_domestic": central(lambda h: price({"domestic.rate": h}), 1e-3),
        "rho_foreign": central(lambda h: price({"foreign.rate": h}), 1e-3),
    }
    found = {name: getattr(greeks, name) for name in expected} | greeks.parameters
    for name, value in numbers.items():
        expected[name] = (central if value else slope)(
            lambda h, name=name: price({name: h}), 0.01 * value or 1e-3 * (1 + 4 * ("corr" in name or "vol" in name))
        )
    for name, value in expected.items():
        assert_close(found[name], value, atol=1e-5 * max(abs(value).max(), 1), err_msg=name)


@pytest.mark.slow
def test_curve_greeks_theta_and_a_held_base_for_a_cap():
    nominal = jp.Rates(times=[1.0, 3.0, 6.0], discount_factors=[0.97, 0.9, 0.78], factors=HYBRID.domestic.factors)
    model = dataclasses.replace(
        BLACK,
        volatility=jp.Constant(sigma=0.02, scale=jp.Piecewise(until=[3.0], values=[1.0, 1.5])),
        domestic=nominal,
        foreign=jp.Rates(times=[2.0, 5.0], zc_swap_rates=[0.02, 0.025]),
        correlation={"index.d1": 0.3},
    )
    cap = jp.YearOnYearCap(strike=0.02, expiry=4.0)
    greeks, held = jp.greeks(model, cap), dataclasses.replace(cap, base=100.0)
    for name, value in jp.parameters(model).items():
        expected = central(lambda h, n=name, v=value: jp.price(jp.with_parameters(model, {n: v + h}), held), 1e-5)
        assert greeks.parameters[name] == pytest.approx(expected, rel=1e-6, abs=1e-9), name
    assert greeks.delta > 0

    def shifted(h):
        moved = dataclasses.replace(nominal, discount_factors=nominal.discount_factors * np.exp(-h * nominal.times))
        return jp.price(dataclasses.replace(model, domestic=moved), held)

    def real_shifted(h):
        real = jp.Rates(
            times=[2.0, 5.0], discount_factors=model.foreign_discount([2.0, 5.0]) * np.exp(-h * np.array([2, 5]))
        )
        return jp.price(dataclasses.replace(model, foreign=real), held)

    assert greeks.rho_domestic == pytest.approx(central(shifted, 1e-5), rel=1e-6)
    assert greeks.rho_foreign == pytest.approx(central(real_shifted, 1e-5), rel=1e-6)
    later = slope(lambda h: jp.price(model, dataclasses.replace(held, start=-h, expiry=4 - h)), 1e-3)
    assert greeks.theta == pytest.approx(float(later), rel=1e-6)


ORNSTEIN = dataclasses.replace(HYBRID, volatility=jp.SchobelZhu(vol0=0.2, kappa=1.0, theta=0.22, sigma=0.15, rho=-0.5))
MARKET = jp.load_model(ROOT / "tests/files/format_1/market.toml")
slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("model", "product", "method"),
    [
        pytest.param(
            HESTON, jp.ForwardStart(strike=[0.9, 1.2], start=1.0, expiry=3.0), "auto", id="forward start", marks=slow
        ),
        pytest.param(HESTON, jp.Digital(strike=[90.0, 120.0], expiry=2.0), "auto", id="digital", marks=slow),
        pytest.param(ORNSTEIN, CALLS, "auto", id="schobel-zhu", marks=slow),
        pytest.param(HYBRID, jp.Performance(strike=[0.9, 1.2], start=1.0, expiry=3.0), "h1hw", id="ratio", marks=slow),
        pytest.param(MARKET, jp.YearOnYearCap(strike=[0.01, 0.03], expiry=2.0), "freeze1", id="libor", marks=slow),
    ],
)
def test_greeks_of_other_models_and_payoffs_match_differences(model, product, method):
    greeks = jp.greeks(model, product, method)

    def price(name, value):
        return jp.price(jp.with_parameters(model, {name: value}), product, method, tolerance=1e-9)

    for name, value in jp.parameters(model).items():
        expected = (central if value else slope)(lambda h, n=name, v=value: price(n, v + h), 2e-3 * value or 1e-4)
        assert_close(greeks.parameters[name], expected, rtol=1e-5, atol=1e-7, err_msg=name)
    if model.spot is not None:
        gamma = central(lambda h: central(lambda k: price("spot", 100 + h + k), 0.3), 0.3)
        assert_close(greeks.gamma, gamma, rtol=1e-5, atol=1e-9)
