"""Barriers, early exercise and PRDC swaps: published prices, QuantLib, limits, and their Greeks."""

import dataclasses
import os
import re
import subprocess
import sys
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import peers
import polars as pl
import pytest
import QuantLib as ql
from scipy import stats
from support import BLACK, HESTON, assert_close, output, reference, reference_model, run, write

import calibration
import jaxpricer as jp
from jaxpricer.cli import example_files
from jaxpricer.core import Role, number
from jaxpricer.engines.simulation import normals
from jaxpricer.files.model_file import from_document
from jaxpricer.products import Event, dates_back_from

pytestmark = pytest.mark.filterwarnings("ignore:the time steps' bias")
slow = pytest.mark.slow
FEW = jp.MonteCarlo(paths=2**13, steps=8)
PITERBARG = jp.load_model(example_files("piterbarg")["model.toml"])
FX = dataclasses.replace(PITERBARG, volatility=jp.Constant(sigma=0.1))
NAMED = "delta", "gamma", "vega", "volga", "vanna", "theta", "rho_domestic", "rho_foreign"


def assert_within_errors(found, expected, allowance=0.0, scores=4):
    assert (abs(found.price - expected) <= scores * found.error + allowance).all(), (found, expected)


def by_name(greeks):
    return {name: getattr(greeks, name) for name in NAMED} | greeks.parameters


@slow
@pytest.mark.parametrize("case", reference("paths"), ids=lambda case: case["name"])
def test_reference_prices_at_the_default_settings(case, tmp_path):
    trades = pl.DataFrame(case["trades"], infer_schema_length=None)
    trades.write_csv(tmp_path / "trades.csv")
    found = output(run("price", write(tmp_path / "model.toml", from_document(case["model"])), tmp_path / "trades.csv"))
    assert ((found["price"] - trades["price"]).abs() <= trades["tolerance"] + 4 * found["error"]).all()
    assert (found["error"] < 0.01 * trades["price"].abs()).all()


def test_scrambled_points_stay_a_net_and_hashed_normals_are_normal():
    scrambled = normals.scrambled_normals(jax.random.key(0), normals.sobol_points(4, 256))
    cells = (16 * stats.norm.cdf(scrambled[:2])).astype(int)
    assert len(set(map(tuple, cells.T))) == 256
    drawn = np.array([normals.hashed_normals(jnp.uint64(7), jnp.asarray(turn), 3, 2**16) for turn in range(2)])
    assert stats.kstest(drawn.ravel(), "norm").pvalue > 0.01
    assert_close(np.corrcoef(drawn.reshape(12, -1)), np.eye(12), atol=4 / 2**7.5)
    assert (abs(drawn) > 3).mean() == pytest.approx(2 * stats.norm.sf(3), rel=0.1)


BARRIERS = jp.Barrier(
    strike=100.0, expiry=1.0, lower=[90, 0, 70, 95], upper=[1e4, 130, 140, 1e4], rebate=2.0, knocks_in=[0, 0, 0, 1]
)


def test_the_bridge_agrees_with_the_images():
    assert_within_errors(jp.evaluate(BLACK, BARRIERS, "mc"), jp.price(BLACK, BARRIERS))


@slow
def test_the_standard_error_is_the_scatter_between_keys():
    exact = jp.price(BLACK, BARRIERS)
    runs = [jp.evaluate(BLACK, BARRIERS, jp.MonteCarlo(key=key, paths=1024)) for key in range(80)]
    scores = np.array([(run.price - exact) / run.error for run in runs])
    assert abs(scores.std() - 1) < 0.15
    assert abs(scores.mean(0)).max() < 0.45


def test_the_images_hold_with_little_volatility_and_negative_rates():
    model = jp.with_parameters(BLACK, {"volatility.sigma": 0.002, "domestic.rate": -0.05})
    trades = jp.Barrier(strike=50.0, expiry=3.0, lower=[100 * np.exp(-0.05), 80.0], rebate=1.0)
    assert_close(jp.price(model, trades), [np.exp(0.05), 100 - 50 * np.exp(0.15)], atol=1e-5)
    touches = jp.Touch(expiry=3.0, lower=99.99, upper=100.01, pays_if_touched=[True, False])
    assert_close(jp.price(BLACK, touches), [np.exp(-0.09), 0], atol=1e-15)


@slow
def test_two_looks_give_the_bivariate_normal_and_their_greeks():
    def exact(spot, vol):
        times = np.array([0.5, 1.0])
        limits = np.log(110 / spot) - (0.03 - vol**2 / 2) * times
        return np.exp(-0.03) * stats.multivariate_normal.cdf(limits, cov=vol**2 * np.minimum.outer(times, times))

    no_touch = jp.Touch(expiry=1.0, upper=110.0, monitoring=0.5, pays_if_touched=False)
    greeks, errors = jp.greeks_with_errors(BLACK, no_touch, jp.MonteCarlo(paths=2**15))
    expected = {
        "price": exact(100, 0.2),
        "delta": exact(100.5, 0.2) - exact(99.5, 0.2),
        "gamma": exact(101, 0.2) - 2 * exact(100, 0.2) + exact(99, 0.2),
        "vega": (exact(100, 0.201) - exact(100, 0.199)) / 0.002,
    }
    for name, value in expected.items():
        assert abs(getattr(greeks, name) - value) < 4 * getattr(errors, name), name
    assert errors.delta < 0.01 * abs(greeks.delta)


@slow
def test_closed_form_greeks_match_differences():
    greeks = jp.greeks(BLACK, BARRIERS)

    def price(spot=100.0, vol=0.2, expiry=1.0, rate=0.03):
        model = jp.with_parameters(BLACK, {"spot": spot, "volatility.sigma": vol, "domestic.rate": rate})
        return jp.price(model, dataclasses.replace(BARRIERS, expiry=expiry))

    assert_close(greeks.delta, (price(100.01) - price(99.99)) / 0.02, atol=1e-6)
    assert_close(greeks.gamma, (price(100.01) - 2 * price() + price(99.99)) / 1e-4, atol=1e-6)
    assert_close(greeks.volga, (price(vol=0.2001) - 2 * price() + price(vol=0.1999)) / 1e-8, atol=1e-3)
    assert_close(greeks.theta, (price(expiry=0.9999) - price(expiry=1.0001)) / 2e-4, atol=1e-6)
    assert_close(greeks.rho_domestic, (price(rate=0.03001) - price(rate=0.02999)) / 2e-5, atol=1e-5)


def test_american_puts_lie_just_below_quantlibs():
    strikes = [90.0, 100.0, 115.0, 150.0]
    engine = ql.QdFpAmericanEngine(peers.black_scholes(BLACK))
    exact = np.array([peers.american_put(strike, 2.0, engine).NPV() for strike in strikes])
    found = jp.evaluate(BLACK, jp.American(strike=strikes, expiry=2.0, is_call=False), jp.MonteCarlo(paths=2**14))
    assert (found.price <= exact + 4 * found.error + 1e-6).all()
    assert_within_errors(found, exact, allowance=0.002 * exact)


def test_a_bermudan_with_one_date_is_european_and_more_dates_are_worth_more():
    puts = jp.Bermudan(strike=110.0, expiry=2.0, period=[2.0, 1.0, 0.25], is_call=False)
    found = jp.evaluate(BLACK, puts, FEW)
    assert abs(found.price[0] - jp.price(BLACK, jp.European(strike=110.0, expiry=2.0, is_call=False))) < 1e-2
    assert (np.diff(found.price) > 10 * found.error[1:]).all()


def test_a_prdc_is_its_plain_swap_and_its_limits():
    terms = {"strike": [80.0, 80.0, 80.0, 1.0], "expiry": 10.0, "gearing": 0.1}
    notes = jp.PowerReverseDual(**terms, cap=[1.0, 0.02, 1.0, 1.0], upper=[1e9, 1e9, 1e-9, 1e9], target=[9, 9, 9, 1e-6])
    found = jp.evaluate(FX, notes, jp.MonteCarlo(paths=2**14, steps=4))
    calls = np.asarray(jp.price(FX, jp.European(strike=[[80.0], [96.0]], expiry=np.arange(1.0, 11)))) * 0.1 / 80
    floating = 1 - np.exp(-0.02 * np.array([1, 10]))
    plain, capped = calls[0].sum() - floating[1], calls[0].sum() - calls[1].sum() - floating[1]
    assert_within_errors(found, np.array([plain, capped, calls[0, 0] - floating[0], 1e-6 - floating[0]]), 2e-4)


@slow
def test_a_callable_prdc_without_coupons_is_a_bermudan_swaption():
    """Its holder pays the floating rate, until the other party cancels: which is to enter the opposite swap."""
    model = dataclasses.replace(FX, domestic=dataclasses.replace(FX.domestic, rate=0.003))
    note = jp.evaluate(model, jp.PowerReverseDual(strike=80.0, expiry=10.0, gearing=0.0, callable_from=1.0))
    right = jp.evaluate(model.domestic, jp.BermudanSwaption(strike=0.0, expiry=1.0, tenor=9.0, is_payer=False))
    assert right.price > 0.01
    assert_within_errors(note, np.expm1(-0.03) - right.price, allowance=4 * right.error + 3e-5)


@slow
def test_a_bermudan_swaption_with_one_exercise_is_the_european():
    rates = dataclasses.replace(FX.domestic, projection_spread=0.003)
    terms = {"strike": 0.025, "expiry": 3.0, "tenor": 2.0, "period": 2.0, "is_payer": [True, False]}
    found = jp.evaluate(rates, jp.BermudanSwaption(**terms), FEW)
    assert_within_errors(found, jp.price(rates, jp.Swaption(**terms)))


class ForwardForDelivery(jp.Contract):
    """On each date it pays the value of the index, and of cash, that are delivered five years later."""

    trade_types: ClassVar = {"forward_for_delivery": {}}
    expiry: float = number(role=Role.TIME)

    def dates(self):
        return dates_back_from(self.expiry, 1.0)

    def on_date(self, market, memory):
        return Event(market.index * market.foreign_bond(market.time + 5) + market.bond(market.time + 5))


@pytest.mark.parametrize("name", ["constant volatility, three", pytest.param("Schobel-Zhu, piecewise", marks=slow)])
def test_a_users_own_contract_sees_bonds_that_keep_todays_curves(name, tmp_path):
    model = reference_model(name)
    files = write(tmp_path / "model.toml", model), write(tmp_path / "trades.csv", "type,expiry\nforward_for_delivery,3")
    price, error = output(run("price", *files)).select("price", "error").row(0)
    times = np.arange(6.0, 9)
    assert abs(price - (model.spot * model.foreign_discount(times) + model.discount(times)).sum()) < 4 * error
    assert error < 1e-3 * price


FELLER_FAILS = dataclasses.replace(
    BLACK,
    volatility=jp.Heston(v0=0.04, kappa=1.0, theta=0.04, sigma=0.8, rho=-0.7),
    jumps=jp.Jumps(intensity=0.3, mean=-0.1, stdev=0.15),
)


@pytest.mark.parametrize(
    ("model", "product"),
    [
        pytest.param(BLACK, jp.Digital(strike=105.0, expiry=2.0), id="digital"),
        pytest.param(FELLER_FAILS, jp.European(strike=105.0, expiry=1.0), id="jumps, far from Feller", marks=slow),
        pytest.param(FX, jp.Performance(strike=0.9, start=2.0, expiry=5.0), id="rates", marks=slow),
    ],
)
def test_simulated_greeks_match_the_transforms(model, product):
    found, errors = map(by_name, jp.greeks_with_errors(model, product, "mc"))
    for name, expected in by_name(jp.greeks(model, product)).items():
        assert abs(found[name] - expected) <= 4 * errors[name] + 1e-9, name
    assert errors["rho_foreign"] < 0.02 * abs(found["rho_foreign"])


@slow
def test_the_derivative_in_an_intensity_of_zero():
    model = dataclasses.replace(BLACK, jumps=jp.Jumps(intensity=0.0, mean=-0.3, stdev=0.1))
    put = jp.European(strike=90.0, expiry=2.0, is_call=False)
    found, errors = (each.parameters["jumps.intensity"] for each in jp.greeks_with_errors(model, put, "mc"))
    assert abs(found - jp.greeks(model, put).parameters["jumps.intensity"]) < 4 * errors < 0.3 * found


@slow
def test_barrier_and_american_greeks():
    touch = jp.Touch(expiry=1.0, upper=115.0)
    found, errors = map(by_name, jp.greeks_with_errors(BLACK, touch, jp.MonteCarlo(paths=2**14)))
    for name, expected in by_name(jp.greeks(BLACK, touch)).items():
        assert abs(found[name] - expected) <= 4 * errors[name], name

    def exact(spot=100.0, vol=0.2):
        model = jp.with_parameters(BLACK, {"spot": spot, "volatility.sigma": vol})
        return peers.american_put(105.0, 1.0, ql.QdFpAmericanEngine(peers.black_scholes(model))).NPV()

    greeks, errors = jp.greeks_with_errors(
        BLACK, jp.American(strike=105.0, expiry=1.0, is_call=False), jp.MonteCarlo(paths=2**15)
    )
    assert abs(greeks.delta - (exact(100.5) - exact(99.5))) < 4 * errors.delta
    assert abs(greeks.gamma - (exact(101) - 2 * exact() + exact(99))) < 4 * errors.gamma
    assert abs(greeks.vega - (exact(vol=0.201) - exact(vol=0.199)) / 0.002) < 4 * errors.vega


@slow
def test_a_prdcs_greeks_match_bumps_with_a_barrier_a_target_or_a_call():
    terms = {"upper": [115.0, 1e9, 1e9], "target": [9, 0.08, 9], "callable_from": [8.0, 8.0, 1.0]}
    notes = jp.PowerReverseDual(strike=90.0, expiry=8.0, gearing=0.2, **terms)
    method = jp.MonteCarlo(paths=2**15, steps=4)
    greeks, errors = jp.greeks_with_errors(FX, notes, method)
    for name, step in ("spot", 1.0), ("d1.sigma", 0.001):
        value = jp.parameters(FX)[name]
        up, down = (jp.evaluate(jp.with_parameters(FX, {name: value + h}), notes, method) for h in (step, -step))
        noise = np.hypot(errors.parameters[name], up.error / step / 2)
        assert (abs(greeks.parameters[name] - (up.price - down.price) / 2 / step) < 4 * noise).all(), name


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
def test_memory_does_not_grow_with_the_paths_and_it_lowers_for_cuda():
    put = jp.Bermudan(strike=105.0, expiry=1.0, period=0.25, is_call=False)

    def value(model, paths):
        return jp.price(model, jp.Touch(expiry=1.0, upper=120.0), jp.MonteCarlo(paths=paths))

    few, many = (jax.jit(value, static_argnums=1).lower(BLACK, paths).compile() for paths in (2**16, 2**20))
    assert many.memory_analysis().temp_size_in_bytes <= 1.05 * few.memory_analysis().temp_size_in_bytes
    leaves, tree = jax.tree.flatten(HESTON)
    gradient = jax.jit(jax.grad(lambda leaves: jp.price(jax.tree.unflatten(tree, leaves), put)))
    assert "callback" not in jax.export.export(gradient, platforms=["cuda"])(leaves).mlir_module()


def test_a_tolerance_adds_paths_or_fails_at_once():
    found = jp.evaluate(BLACK, BARRIERS, jp.MonteCarlo(paths=2**16), tolerance=1e-4)
    assert (found.error <= 1e-2).all()
    assert jp.evaluate(BLACK, BARRIERS, "mc").error.max() > 1e-2
    assert set(jp.evaluate(BLACK, BARRIERS, "mc", tolerance=1e-9).words) == {"inaccurate"}


def test_a_bias_above_the_standard_error_is_told():
    """Euler's steps, on a variance that keeps reaching 0."""
    model = jp.with_parameters(HESTON, {"volatility.sigma": 2.0, "volatility.kappa": 0.3})
    with pytest.warns(UserWarning, match="bias exceeds the standard error for 1 of 1 trades"):
        jp.price(model, jp.Touch(expiry=8.0, upper=110.0, monitoring=8.0), jp.MonteCarlo(scheme="euler", steps=1))


@slow
def test_chunks_spread_over_devices_to_the_same_price():
    code = "from support import *; print(float(jp.price(BLACK, jp.Touch(expiry=1.0, upper=120.0), 'mc')))"
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "PYTHONPATH": os.pathsep.join(sys.path)}
    printed = subprocess.check_output([sys.executable, "-c", code], env=environment, text=True)
    assert float(printed) == pytest.approx(float(jp.price(BLACK, jp.Touch(expiry=1.0, upper=120.0), "mc")), rel=1e-12)


@slow
def test_files_and_batches_give_standard_errors_beside_exact_greeks(tmp_path):
    rows = [
        "type,strike,expiry,upper,monitoring",
        "call,100,1,,",
        "no_touch,,1,110,6M",
        "no_touch,,1,110,",
        "no_touch,,1,,",
    ]
    files = write(tmp_path / "model.toml", BLACK), write(tmp_path / "trades.csv", "\n".join(rows))
    found = output(run("greeks", *files))
    assert (found["delta_error"][:3] > 0).to_list() == [False, True, False]
    assert "a lower or an upper barrier must be given" in found["reason"][3]
    run("batch", *files, "--greeks", "--part-rows", 8, "-o", tmp_path / "out")
    assert_close(pl.read_parquet(tmp_path / "out/parts")["delta_error"][:3], found["delta_error"][:3], rtol=1e-9)


@slow
def test_risk_to_the_quotes_of_a_simulated_trade():
    fit = calibration.calibrate(BLACK, calibration.Quotes(expiry=[1.0, 2.0], strike=100.0, vol=[0.21, 0.19]))
    no_touch = jp.Touch(expiry=1.0, upper=110.0, monitoring=0.5, pays_if_touched=False)
    assert_close(calibration.quote_risk(fit, no_touch).vols, jp.greeks(fit.model, no_touch).vega / 2, rtol=1e-5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jp.Barrier(strike=1.0, expiry=1.0, lower=1.2, upper=1.1), "must be below the upper barrier"),
        (lambda: jp.PowerReverseDual(strike=1, expiry=5, gearing=0.1, callable_from=6), "not be after the expiry"),
        (lambda: jp.price(FX.domestic, jp.American(strike=1.0, expiry=1.0)), "needs the hybrid model"),
        (lambda: jax.jit(jp.price)(HESTON, jp.American(strike=1.0, expiry=1.0)), "cannot be traced"),
    ],
)
def test_impossible_terms_are_named(make, message):
    with pytest.raises(jp.InputError, match=re.escape(message)):
        make()
