"""Barriers, early exercise and PRDC swaps: published prices, QuantLib, quadrature and limits."""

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
from support import (
    BLACK,
    HESTON,
    HYBRID,
    assert_close,
    assert_price,
    assert_within_errors,
    output,
    reference,
    reference_model,
    run,
    write,
)

import jaxpricer as jp
from jaxpricer.cli import example_files
from jaxpricer.core import Role, number
from jaxpricer.engines.simulation import normals
from jaxpricer.files.model_file import from_document
from jaxpricer.products import Event, dates_back_from
from jaxpricer.runtime import devices

pytestmark = pytest.mark.usefixtures("without_grid")

slow = pytest.mark.slow
FEW = jp.MonteCarlo(paths=2**13, steps=8)
PITERBARG = jp.load_model(example_files("piterbarg")["model.toml"])
FX = dataclasses.replace(PITERBARG, volatility=jp.Constant(sigma=0.1))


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
    assert_price(jp.evaluate(BLACK, BARRIERS, "mc"), jp.price(BLACK, BARRIERS), cap=0.025)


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


def test_american_puts_meet_quantlibs():
    strikes = [90.0, 100.0, 115.0, 150.0]
    engine = ql.QdFpAmericanEngine(peers.black_scholes(BLACK))
    exact = np.array([peers.american_put(strike, 2.0, engine).NPV() for strike in strikes])
    found = jp.evaluate(BLACK, jp.American(strike=strikes, expiry=2.0, is_call=False), jp.MonteCarlo(paths=2**14))
    assert_price(found, exact, cap=0.004 * exact, scores=3)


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
    expected = np.array([plain, capped, calls[0, 0] - floating[0], 1e-6 - floating[0]])
    assert_price(found, expected, cap=3e-4, allowance=2e-4)


@slow
def test_a_callable_prdc_with_coupons_meets_backward_quadrature():
    log_growths = np.linspace(-4, 4, 4001)
    density = stats.norm.pdf(log_growths[None] - log_growths[:, None], 0.03 - 0.2**2 / 2, 0.2) * 0.002
    payments = np.minimum(0.1 * np.maximum(100 * np.exp(log_growths) / 95 - 1, 0), 0.12) - np.expm1(0.03)
    remaining = np.zeros(len(log_growths))
    for year in range(10, 0, -1):
        remaining = np.exp(-0.03) * density @ (payments + (np.minimum(remaining, 0) if year >= 2 else remaining))
    note = jp.PowerReverseDual(strike=95.0, expiry=10.0, gearing=0.1, cap=0.12, callable_from=2.0)
    assert_price(jp.evaluate(BLACK, note), remaining[2000], cap=3e-4)


def test_a_target_that_binds_on_half_of_the_paths_meets_a_plain_simulation():
    normal = np.random.default_rng(0).standard_normal((2**19, 10))
    coupons = 0.1 * np.maximum(100 * np.exp(np.cumsum(0.01 + 0.2 * normal, 1)) / 95 - 1, 0)
    earned = np.minimum(np.cumsum(coupons, 1), 0.15)
    assert 0.4 < (earned[:, -1] == 0.15).mean() < 0.6
    paid = np.diff(earned, prepend=0.0)
    values = (paid - (earned - paid < 0.15 - 1e-12) * np.expm1(0.03)) @ np.exp(-0.03 * np.arange(1, 11))
    found = jp.evaluate(BLACK, jp.PowerReverseDual(strike=95.0, expiry=10.0, gearing=0.1, target=0.15), "mc")
    assert_within_errors(found.price, np.hypot(found.error, values.std() / 2**9.5), values.mean(), cap=4e-4)


@slow
def test_a_callable_prdc_without_coupons_is_a_bermudan_swaption():
    """Its holder pays the floating rate, until the other party cancels: which is to enter the opposite swap."""
    model = dataclasses.replace(FX, domestic=dataclasses.replace(FX.domestic, rate=0.003))
    note = jp.evaluate(model, jp.PowerReverseDual(strike=80.0, expiry=10.0, gearing=0.0, callable_from=1.0))
    right = jp.evaluate(model.domestic, jp.BermudanSwaption(strike=0.0, expiry=1.0, tenor=9.0, is_payer=False))
    assert right.price > 0.01
    assert_within_errors(note.price + right.price, np.hypot(note.error, right.error), np.expm1(-0.03), cap=1.5e-4)


@slow
def test_a_bermudan_swaption_with_one_exercise_is_the_european():
    rates = dataclasses.replace(FX.domestic, projection_spread=0.003)
    terms = {"strike": 0.025, "expiry": 3.0, "tenor": 2.0, "period": 2.0, "is_payer": [True, False]}
    found = jp.evaluate(rates, jp.BermudanSwaption(**terms), FEW)
    assert_price(found, jp.price(rates, jp.Swaption(**terms)), cap=3e-5)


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


@slow
def test_an_accelerators_sizes_give_the_same_prices():
    calls = jp.European(strike=[90.0, 110.0], expiry=[[0.5], [2.0], [5.0]])
    for model, product, method in (BLACK, BARRIERS, FEW), (HESTON, calls, FEW), (HYBRID, calls, jp.Cosine()):
        with devices.using_sizes(devices.ACCELERATOR_SIZES):
            wide = jp.price(model, product, method)
        assert_close(wide, jp.price(model, product, method), rtol=1e-10)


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
