"""Trades on which a plain simulation is wrong beyond its standard error."""

import dataclasses

import jax
import numpy as np
import polars as pl
import pytest
import stress_contracts
from support import BLACK, HESTON, assert_close, assert_price, output, reference, run, write

import jaxpricer as jp
from jaxpricer.files.model_file import from_document

pytestmark = [pytest.mark.xdist_group("test_contracts"), pytest.mark.usefixtures("without_grid")]
slow = pytest.mark.slow
FAR_FROM_FELLER = jp.with_parameters(HESTON, {"volatility.sigma": 2.0, "volatility.kappa": 0.3})


@slow
@pytest.mark.parametrize("case", reference("traps"), ids=lambda case: case["name"])
def test_auto_is_right_within_its_error(case, tmp_path):
    trades = pl.DataFrame(case["trades"], infer_schema_length=None)
    trades.write_csv(tmp_path / "trades.csv")
    found = output(run("price", write(tmp_path / "model.toml", from_document(case["model"])), tmp_path / "trades.csv"))
    assert ((found["price"] - trades["price"]).abs() <= trades["tolerance"] + 3 * found["error"]).all()
    assert (found["error"] < 0.04 * trades["price"]).all()


@pytest.mark.parametrize(
    ("name", "cap"), [("no path hits", 0.02), pytest.param("a heavy tail", 0.3, marks=slow)], ids=str
)
def test_paths_that_are_too_rare_to_draw_count_in_the_error(name, cap):
    (case,) = (case for case in reference("traps") if case["name"] == name)
    (trade,) = case["trades"]
    terms = {key: trade[key] for key in ("strike", "expiry", "lower", "upper") if key in trade}
    barrier = jp.Barrier(knocks_in="_in_" in trade["type"], **terms)
    assert_price(jp.evaluate(from_document(case["model"]), barrier, "mc"), trade["price"], cap)


def test_the_error_of_a_users_own_settings_covers_their_bias():
    """Euler's steps, on a variance that keeps reaching 0."""
    put = jp.European(strike=100.0, expiry=4.0, is_call=False)
    settings = jp.MonteCarlo(scheme="euler", steps=1)
    found = jp.evaluate(FAR_FROM_FELLER, put, settings)
    exact = jp.price(FAR_FROM_FELLER, put)
    assert abs(found.price - exact) > 0.02 * exact
    assert_price(found, exact, cap=0.2 * exact)


def test_a_tolerance_is_met_or_fails_on_vanillas():
    call = jp.European(strike=100.0, expiry=2.0)
    settings = jp.MonteCarlo(paths=2**12)
    assert jp.evaluate(HESTON, call, settings).error > 1e-2
    assert_price(jp.evaluate(HESTON, call, settings, tolerance=5e-5), jp.price(HESTON, call), cap=5.4e-3)
    assert jp.evaluate(HESTON, call, settings, tolerance=1e-10).words == "inaccurate"


@slow
def test_a_traced_contract_that_misses_its_tolerance_fails():
    @jax.jit
    def evaluate(model, tolerance):
        return jp.evaluate(model, jp.Touch(expiry=1.0, upper=120.0), jp.MonteCarlo(paths=2**12), tolerance=tolerance)

    assert_price(evaluate(BLACK, 0.1), jp.price(BLACK, jp.Touch(expiry=1.0, upper=120.0)), cap=0.01)
    missed = evaluate(BLACK, 1e-6)
    assert missed.words == "inaccurate"
    assert np.isnan(missed.price)


@pytest.mark.parametrize("vol", [1e-7, 1e-5, 1e-3])
def test_a_rebate_that_is_certain_is_worth_its_discounted_amount(vol):
    """The index drifts into the barrier as it doubles, by when money has halved."""
    model = jp.with_parameters(BLACK, {"volatility.sigma": vol, "domestic.rate": 0.1})
    found = jp.evaluate(model, jp.Barrier(strike=300.0, expiry=10.0, upper=200.0, rebate=100.0))
    assert_price(
        found, 50.0, cap=1e-6 if vol > 1e-6 else 1e-3, scores=1
    )  # the error counts the floor on the volatility


@slow
def test_a_barrier_under_a_leverage_that_makes_the_index_a_brownian_motion():
    found = jp.evaluate(stress_contracts.normal_model(0.3), jp.Barrier(strike=95.0, expiry=2.0, lower=70.0))
    assert_price(found, stress_contracts.normal_knock_out_price(0.3, 95.0, 2.0, 70.0), cap=0.05)


@slow
def test_some_seeded_trades_of_every_kind_at_the_edges():
    scores = [stress_contracts.score(case) for _, case in stress_contracts.cases(8)]
    assert np.max(scores) < stress_contracts.MOST_ERRORS


class _Doubled(jp.Barrier):
    """It looks at twice the index."""

    def on_step(self, move, memory):
        doubled = move._replace(log_before=move.log_before + np.log(2), log_after=move.log_after + np.log(2))
        return super().on_step(doubled, memory)


def test_a_subclass_with_its_own_rule_does_not_get_its_parents_closed_form():
    found = jp.evaluate(BLACK, _Doubled(strike=100.0, expiry=1.0, upper=260.0))
    assert_price(found, jp.price(BLACK, jp.Barrier(strike=100.0, expiry=1.0, upper=130.0)), cap=0.03)


def test_a_trade_that_is_already_knocked_out_is_worth_its_rebate():
    dead = jp.Barrier(strike=90.0, expiry=1.0, upper=99.9, rebate=2.0)
    assert_close(jp.price(BLACK, dead), 2.0, atol=1e-12)
    assert_close(jp.price(dataclasses.replace(BLACK, spot=99.9), dead, "mc"), 2.0, atol=1e-3)


@pytest.mark.parametrize("kind", ["vanilla", pytest.param("levered", marks=slow), pytest.param("contract", marks=slow)])
def test_a_call_whose_value_lies_beyond_the_highest_paths(kind):
    """A positive `rho` with a large `sigma` puts 2% of the index's mean on paths that are never drawn."""
    volatility = jp.Heston(v0=0.005, kappa=0.125, theta=0.0257, sigma=1.62, rho=0.41)
    model = stress_contracts.hybrid(volatility, rate=0.049, dividend=0.01)
    call = jp.European(strike=308.0, expiry=13.0)
    exact = jp.price(model, call)
    if kind == "levered":
        model = dataclasses.replace(model, leverage=jp.Leverage(until=[], levels=[[50.0, 200.0]], values=[[1.0, 1.0]]))
    if kind == "contract":
        call = jp.Barrier(strike=308.0, expiry=13.0, lower=1e-3, monitoring=6.5)
    found = jp.evaluate(model, call, jp.MonteCarlo(key=1, paths=2**14, steps=4))
    assert_price(found, exact, cap=7.0 if kind == "contract" else 3.0, scores=3)
