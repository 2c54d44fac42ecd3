"""Simulated Greeks, against transforms, closed forms, QuantLib and bumps of other code."""

import dataclasses
import datetime

import jax
import jax.numpy as jnp
import numpy as np
import peers
import pytest
import QuantLib as ql
from scipy import integrate, stats
from support import BLACK, assert_close, assert_price, assert_within_errors

import calibration
import jaxpricer as jp
from jaxpricer.cli import example_files
from jaxpricer.core import Role, number
from jaxpricer.products import Event, dates_back_from

pytestmark = pytest.mark.usefixtures("without_grid")

slow = pytest.mark.slow
FEW = jp.MonteCarlo(paths=2**13, steps=8)
FX = dataclasses.replace(jp.load_model(example_files("piterbarg")["model.toml"]), volatility=jp.Constant(sigma=0.1))
NAMED = "delta", "gamma", "vega", "volga", "vanna", "theta", "rho_domestic", "rho_foreign"
FELLER_FAILS = dataclasses.replace(
    BLACK,
    volatility=jp.Heston(v0=0.04, kappa=1.0, theta=0.04, sigma=0.8, rho=-0.7),
    jumps=jp.Jumps(intensity=0.3, mean=-0.1, stdev=0.15),
)


def by_name(greeks):
    return {name: getattr(greeks, name) for name in NAMED} | greeks.parameters


def assert_greeks(model, product, method, expected, caps):
    """All that are expected must be within their errors, and `caps` are shares of some that those stay under."""
    found, errors = map(by_name, jp.greeks_with_errors(model, product, method))
    for name, value in expected.items():
        assert abs(found[name] - value) <= 4 * errors[name] + 1e-9, (name, found[name], errors[name], value)
    shares = {name: float(errors[name] / abs(expected[name])) for name in caps}
    assert all(shares[name] < cap for name, cap in caps.items()), shares


def by_differences(price, spot_step=0.5):
    """`price` takes a change in spot, and one in the volatility."""
    up, down = price(spot_step, 0.0), price(-spot_step, 0.0)
    return {
        "delta": (up - down) / (2 * spot_step),
        "gamma": (up - 2 * price(0.0, 0.0) + down) / spot_step**2,
        "vega": (price(0.0, 0.001) - price(0.0, -0.001)) / 0.002,
    }


@pytest.mark.parametrize(
    ("model", "product"),
    [
        pytest.param(BLACK, jp.Digital(strike=105.0, expiry=2.0), id="digital"),
        pytest.param(FELLER_FAILS, jp.European(strike=105.0, expiry=1.0), id="jumps, far from Feller", marks=slow),
        pytest.param(FX, jp.Performance(strike=0.9, start=2.0, expiry=5.0), id="rates", marks=slow),
    ],
)
def test_simulated_greeks_match_the_transforms(model, product):
    assert_greeks(model, product, "mc", by_name(jp.greeks(model, product)), {"rho_foreign": 0.02, "vega": 0.1})


@slow
def test_a_calls_vega_is_quiet_where_the_variance_often_reaches_zero():
    model = dataclasses.replace(BLACK, volatility=jp.Heston(v0=0.03, kappa=0.7, theta=0.04, sigma=0.5, rho=-0.6))
    call = jp.European(strike=100.0, expiry=4.0)
    assert_greeks(model, call, "mc", by_name(jp.greeks(model, call)), {"vega": 0.03, "delta": 0.003})


@slow
def test_the_derivative_in_an_intensity_of_zero():
    model = dataclasses.replace(BLACK, jumps=jp.Jumps(intensity=0.0, mean=-0.3, stdev=0.1))
    put = jp.European(strike=90.0, expiry=2.0, is_call=False)
    method = jp.MonteCarlo(paths=2**19, steps=8)
    assert_greeks(model, put, method, by_name(jp.greeks(model, put)), {"jumps.intensity": 0.075})


@slow
def test_the_rates_move_a_dated_options_delivery_too():
    conventions = jp.Conventions(fx=jp.FxConventions(settlement_days=20))
    model = dataclasses.replace(FX, valuation_date=datetime.date(2025, 2, 10), conventions=conventions)
    call = jp.on_dates(model, jp.European, strike=105.0, expiry="1M")
    assert_greeks(model, call, "mc", by_name(jp.greeks(model, call)), {"rho_foreign": 0.01, "rho_domestic": 0.01})
    wild = jp.with_parameters(model, {"f1.sigma": 0.2})  # so that it matters on which day's rates it is exercised
    assert_price(jp.evaluate(wild, call, jp.MonteCarlo(paths=2**19)), jp.price(wild, call), cap=0.002)


@slow
@pytest.mark.parametrize(("first", "level", "spot_step"), [(0.5, 110.0, 0.5), (1 / 8760, 100.2, 0.002)])
def test_two_looks_of_which_the_first_may_be_an_hour_away(first, level, spot_step):
    def exact(spot_change, vol_change):
        vol = 0.2 + vol_change
        first_limit, last_limit = np.log(level / (100 + spot_change)) - (0.03 - vol**2 / 2) * np.array([first, 1.0])

        def stays_again(z):
            return stats.norm.pdf(z) * stats.norm.cdf((last_limit / vol - first**0.5 * z) / (1 - first) ** 0.5)

        return np.exp(-0.03) * integrate.quad(stays_again, -9, first_limit / vol / first**0.5, epsabs=1e-13)[0]

    no_touch = jp.Touch(expiry=1.0, upper=level, monitoring=1 - first, pays_if_touched=False)
    caps = {"delta": 0.02, "gamma": 0.25 if first < 0.1 else 0.75}  # with the later look, gamma is passing through 0
    assert_greeks(BLACK, no_touch, jp.MonteCarlo(paths=2**15), by_differences(exact, spot_step), caps)


@slow
def test_a_barrier_that_is_watched_all_the_time():
    touch = jp.Touch(expiry=1.0, upper=115.0)
    assert_greeks(BLACK, touch, jp.MonteCarlo(paths=2**14), by_name(jp.greeks(BLACK, touch)), {"delta": 0.06})


@slow
def test_a_trade_that_is_already_knocked_out_has_no_greeks():
    dead = jp.Touch(expiry=1.0, upper=99.9, pays_if_touched=False)
    for method in "auto", jp.MonteCarlo(paths=2**14):
        assert_close(list(by_name(jp.greeks(BLACK, dead, method)).values()), 0, atol=1e-12)


@slow
@pytest.mark.parametrize(
    ("spot", "expiry", "caps"),
    [(95.0, 1.0, {"delta": 0.02, "gamma": 0.3, "vega": 0.03}), (76.0, 5.0, {"delta": 0.02, "gamma": 0.6, "vega": 0.4})],
    ids=["near the money", "beside the boundary"],
)
def test_an_american_put(spot, expiry, caps):
    def model(spot_change=0.0, vol_change=0.0):
        changes = {"spot": spot + spot_change, "volatility.sigma": 0.2 + vol_change, "domestic.rate": 0.05}
        return jp.with_parameters(BLACK, changes)

    def exact(*changes):
        process = peers.black_scholes(model(*changes))
        engine = ql.QdFpAmericanEngine(process, ql.QdFpAmericanEngine.highPrecisionScheme())
        return peers.american_put(100.0, expiry, engine).NPV()

    put = jp.American(strike=100.0, expiry=expiry, is_call=False)
    assert_greeks(model(), put, jp.MonteCarlo(paths=2**15, steps=12), by_differences(exact, 0.2), caps)


@slow
def test_a_prdcs_greeks_match_bumps_with_a_barrier_a_target_or_a_call():
    terms = {"upper": [115.0, 1e9, 1e9], "target": [9, 0.08, 9], "callable_from": [8.0, 8.0, 1.0]}
    notes = jp.PowerReverseDual(strike=90.0, expiry=8.0, gearing=0.2, **terms)
    method = jp.MonteCarlo(paths=2**15, steps=4)
    greeks, errors = jp.greeks_with_errors(FX, notes, method)
    for name, step, cap in ("spot", 1.0, 4e-4), ("d1.sigma", 0.001, 0.4):
        value = jp.parameters(FX)[name]
        up, down = (jp.evaluate(jp.with_parameters(FX, {name: value + h}), notes, method) for h in (step, -step))
        noise = np.hypot(errors.parameters[name], up.error / step / 2)
        assert_within_errors(greeks.parameters[name], noise, (up.price - down.price) / 2 / step, cap)


@slow
def test_without_gearing_a_prdcs_theta_is_the_rate_times_its_value():
    """Its first floating coupon is fixed already, and stays so as time passes."""
    note = jp.PowerReverseDual(strike=90.0, expiry=8.0, gearing=0.0)
    assert_greeks(BLACK, note, FEW, {"theta": 0.03 * np.expm1(-0.24)}, {"theta": 0.01})


class _Tarf(jp.Contract):
    """Each quarter it buys the index at the strike, and twice over at a loss, until its gains reach the target."""

    strike: float = number()
    expiry: float = number(role=Role.TIME)
    target: float = number()

    def dates(self):
        return dates_back_from(self.expiry, 0.25)

    def start(self, market):
        return jnp.zeros_like(market.index)

    def is_running(self, market, gains):
        return 1 - market.reaches(gains, self.target)

    def on_date(self, market, gains):
        gain = market.index - self.strike
        return Event(self.is_running(market, gains) * jnp.minimum(gain, 2 * gain), gains + jnp.maximum(gain, 0))


class _PlainTarf(_Tarf):
    def is_running(self, market, gains):
        return gains < self.target


@slow
def test_a_plain_comparison_fails_the_status_and_a_smooth_one_gives_the_delta():
    rng = np.random.default_rng(0)
    times = np.arange(1, 9) / 4
    growth = np.exp(np.cumsum(0.01 / 4 + 0.1 * rng.standard_normal((2**20, 8)), 1))

    def values(spot):
        gain = spot * growth - 100
        is_running = np.cumsum(np.maximum(gain, 0), 1) - np.maximum(gain, 0) < 20
        return (is_running * np.minimum(gain, 2 * gain)) @ np.exp(-0.03 * times)

    deltas = values(100.5) - values(99.5)
    terms = {"strike": 100.0, "expiry": 2.0, "target": 20.0}
    greeks, errors = jp.greeks_with_errors(BLACK, _Tarf(**terms))
    assert_within_errors(greeks.delta, np.hypot(errors.delta, deltas.std() / 2**10), deltas.mean(), cap=0.06)
    plain = jp.greeks(BLACK, _PlainTarf(**terms))
    assert plain.status == jp.Status.NOT_SMOOTH
    assert np.isnan(plain.delta)


@slow
def test_grad_of_a_simulated_price_is_its_greeks():
    put = jp.Bermudan(strike=105.0, expiry=1.0, period=0.25, is_call=False)
    gradient = jax.jit(jax.grad(lambda model: jp.price(model, put, FEW)))(BLACK)
    for name, expected in jp.greeks(BLACK, put, FEW).parameters.items():
        assert_close(jp.parameters(gradient)[name], expected, rtol=1e-6)


@slow
def test_grad_of_simulated_legs_in_the_model_and_the_strike():
    def price(model, strike, method):
        return jp.price(model, jp.European(strike=strike, expiry=1.0), method)

    found, expected = (jax.grad(price, (0, 1))(BLACK, 100.0, method) for method in ("mc", "auto"))
    assert_close(jax.tree.leaves(found), jax.tree.leaves(expected), rtol=0.005)


@slow
def test_risk_to_the_quotes_of_a_simulated_trade():
    fit = calibration.calibrate(BLACK, calibration.Quotes(expiry=[1.0, 2.0], strike=100.0, vol=[0.21, 0.19]))
    no_touch = jp.Touch(expiry=1.0, upper=110.0, monitoring=0.5, pays_if_touched=False)
    assert_close(calibration.quote_risk(fit, no_touch).vols, jp.greeks(fit.model, no_touch).vega / 2, rtol=1e-5)
