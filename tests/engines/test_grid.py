"""The grid: published prices, QuantLib, Fourier prices, the simulation, and its own errors."""

import dataclasses
import datetime

import jax
import jax.numpy as jnp
import numpy as np
import peers
import polars as pl
import pytest
import QuantLib as ql
import stress_contracts
import stress_grid
from support import (
    BLACK,
    HESTON,
    HYBRID,
    assert_close,
    assert_price,
    assert_within_errors,
    compilations,
    output,
    reference,
    run,
    write,
)

import jaxpricer as jp
from jaxpricer.core import Role, number
from jaxpricer.engines.grid.adjoint import step_density
from jaxpricer.engines.grid.mesh import Stencil
from jaxpricer.engines.grid.scheme import Operator
from jaxpricer.files import results, trades
from jaxpricer.files.model_file import from_document
from jaxpricer.files.tables import Reading, Table
from jaxpricer.products import Claim, Event, Outline, dates_back_from
from jaxpricer.runtime import devices
from jaxpricer.verbs import Pricer

FIVE_PERCENT = dataclasses.replace(BLACK, domestic=jp.Rates(rate=0.05))
PUT = jp.American(strike=100.0, expiry=1.0, is_call=False)
SKEW = jp.Leverage(until=[0.5], levels=[[70.0, 130.0], [80.0, 120.0]], values=[[1.4, 0.8], [1.2, 0.9]])
slow = pytest.mark.slow


def table_of(model, rows, method="auto"):
    frame = pl.DataFrame(rows, infer_schema_length=None)
    book = trades.trades_from(Table("", frame, frame.columns, np.arange(len(frame)), 0, Reading()), model, True)
    return results.compute(Pricer(model, method), book, results.Extras.NOTHING)


def reference_cases():
    for name in "grid", "traps", "paths", "barriers":
        for case in reference(name):
            model = case["model"]
            is_quick = model["volatility"]["kind"] == "constant" and "leverage" not in model
            if case["trades"][0]["type"] != "prdc":
                yield pytest.param(
                    case, name == "barriers", id=f"{name}: {case['name']}", marks=[] if is_quick else slow
                )


@pytest.mark.parametrize(("case", "has_closed_form"), list(reference_cases()))
def test_reference_case(case, has_closed_form):
    model = from_document(case["model"])
    found = table_of(model, case["trades"], jp.Grid(refinement=2) if has_closed_form else "auto")
    expected = pl.DataFrame(case["trades"], infer_schema_length=None)
    assert set(found["status"]) == {"ok"}
    assert set(found["engine"]) <= {"grid", "closed_form"}
    assert ((found["price"] - expected["price"]).abs() <= expected["tolerance"]).all()


def fixed_point(model, strike, expiry, is_call=False):
    engine = ql.QdFpAmericanEngine(peers.black_scholes(model), ql.QdFpAmericanEngine.highPrecisionScheme())
    payoff, _ = stress_contracts.vanilla_terms(strike, expiry, is_call)
    exercise = ql.AmericanExercise(peers.TODAY, peers.TODAY + round(365 * expiry))
    return stress_contracts.value(ql.VanillaOption(payoff, exercise), engine)


@pytest.mark.parametrize(
    "kind",
    ["Black-Scholes barrier", "Two looks", "American", "Bermudan"]
    + [pytest.param(kind, marks=slow) for kind in ("Heston no-touch", "Fourier: merton", "Fourier: schobel")],
)
def test_a_sample_of_the_stress_test(kind):
    scores = [stress_contracts.score(case) for _, case in stress_grid.cases(80, only=kind)]
    assert len(scores) >= 4
    assert np.max(scores) < stress_grid.MOST_ERRORS


@pytest.mark.parametrize("is_call", [False, True])
def test_an_american_is_refined_to_a_tolerance_of_a_millionth(is_call):
    model = dataclasses.replace(FIVE_PERCENT, foreign=jp.Rates(rate=0.06))
    strikes = np.array([70.0, 100.0, 130.0])
    found = jp.evaluate(model, jp.American(strike=strikes, expiry=3.0, is_call=is_call), tolerance=1e-6)
    assert_price(found, [fixed_point(model, strike, 3.0, is_call) for strike in strikes], cap=1.3e-4, scores=2)


def test_negative_rates_give_two_boundaries_of_exercise():
    rates = {"domestic": jp.Rates(rate=-0.02), "foreign": jp.Rates(rate=-0.05)}
    for spot in 30.0, 55.0, 95.0:
        model = dataclasses.replace(BLACK, spot=spot, volatility=jp.Constant(sigma=0.1), **rates)
        coarse, fine = (
            peers.american_put(100.0, 5.0, ql.FdBlackScholesVanillaEngine(peers.black_scholes(model), size, size)).NPV()
            for size in (1000, 2000)
        )
        found = jp.evaluate(model, dataclasses.replace(PUT, expiry=5.0))
        assert_price(found, fine, cap=5e-3, allowance=2 * abs(fine - coarse), scores=2)


def test_bounds_order_and_convexity():
    strikes = np.linspace(60, 150, 19)
    terms = {"strike": strikes, "expiry": 2.0, "is_call": False}
    european, bermudan, american = (
        np.asarray(jp.price(FIVE_PERCENT, kind(**terms))) for kind in (jp.European, jp.Bermudan, jp.American)
    )
    assert (european < bermudan).all()
    assert (bermudan < american).all()
    assert (american >= strikes - 100 - 1e-7).all()
    assert american[-1] == pytest.approx(50.0, abs=1e-6)
    assert (np.diff(american, 2) > -1e-6).all()
    looks = jp.Barrier(strike=100.0, expiry=1.0, upper=125.0, monitoring=[0.0, 1 / 12, 0.25, 1.0])
    assert (np.diff(jp.price(BLACK, looks, "grid")) > 0).all()


@pytest.mark.parametrize("spot", [74.0, 75.0, 75.3, 76.0, 100.0])
def test_an_americans_greeks_are_within_a_hundredth_of_the_fixed_points_beside_the_boundary(spot):
    model = dataclasses.replace(FIVE_PERCENT, spot=spot)

    def bumped(name, size):
        values = [jp.parameters(model)[name] + sign * size for sign in (-1, 0, 1)]
        down, middle, up = (fixed_point(jp.with_parameters(model, {name: value}), 100.0, 5.0) for value in values)
        return (up - down) / (2 * size), (up - 2 * middle + down) / size**2

    found = jp.greeks(model, dataclasses.replace(PUT, expiry=5.0))
    sooner, later = (fixed_point(model, 100.0, 5.0 + days / 365) for days in (-10, 10))
    expected = [*bumped("spot", 0.1), bumped("volatility.sigma", 2e-4)[0], bumped("domestic.rate", 1e-4)[0]]
    assert_close([found.delta, found.gamma], expected[:2], rtol=0.01, atol=1e-5)
    # Where it is exercised these are 0, and QuantLib's bumps leave noise of 1e-4.
    assert_close([found.vega, found.rho_domestic], expected[2:], rtol=0.01, atol=1e-3)
    assert_close(found.theta, (sooner - later) * 365 / 20, rtol=0.01, atol=1e-5)


@slow
def test_beside_the_boundary_under_heston_the_greeks_errors_are_true():
    heston = jp.Heston(v0=0.04, kappa=2.5, theta=0.04, sigma=0.66, rho=-0.8)
    model = dataclasses.replace(FIVE_PERCENT, spot=88.0, volatility=heston)
    found, errors = jp.greeks_with_errors(model, PUT)
    # From grids with four times the steps and nodes.
    assert_within_errors(
        [found.gamma, found.vega], [errors.gamma, errors.vega], [0.098, 3.35], cap=[0.02, 1.0], scores=2
    )


def test_a_step_of_the_density_is_the_transpose_of_a_step_of_the_value():
    rng = np.random.default_rng(0)
    shape = 5, 4, 3

    def stencil(axis, is_full):
        below, above = rng.uniform(0, 1, (2, *(size if is_full or n == axis else 1 for n, size in enumerate(shape))))
        np.moveaxis(below, axis, 0)[0] = np.moveaxis(above, axis, 0)[-1] = 0
        return Stencil(below, above)

    operator = Operator(
        along=tuple(stencil(axis, axis == 0) for axis in range(3)),
        discount=rng.uniform(0, 1, (1, 1, 3)),
        slopes=tuple(stencil(axis, False) for axis in range(3)),
        covariances=(rng.normal(size=shape), None, rng.normal(size=(1, 4, 1))),
        jumps=rng.normal(size=(5, 4)),
        implicitness=np.full((1, 1, 1), 0.3),
    )
    values, density = rng.normal(size=(2, *shape))
    backward = jax.jit(Operator.step)(*jax.tree.map(lambda each: each[..., None], (operator, values)))[..., 0]
    assert_close((jax.jit(step_density)(operator, density) * values).sum(), (density * backward).sum(), rtol=1e-12)


def test_each_trade_of_a_book_that_leaves_tiles_spare_gets_its_own_price():
    rng = np.random.default_rng(1)
    strikes, expiries = rng.uniform(80, 120, 40), peers.whole_days(rng.uniform(0.1, 3, 40))
    found = jp.evaluate(FIVE_PERCENT, jp.American(strike=strikes, expiry=expiries, is_call=False), tolerance=1e-3)
    expected = [fixed_point(FIVE_PERCENT, strike, expiry) for strike, expiry in zip(strikes, expiries, strict=True)]
    assert_price(found, expected, cap=0.02)


def assert_greeks_agree(found, expected, rtol):
    for name in jp.Greeks._fields[2:-1]:
        assert_close(getattr(found, name), getattr(expected, name), rtol=rtol, atol=1e-5, err_msg=name)
    for name, value in expected.parameters.items():
        assert_close(found.parameters[name], value, rtol=rtol, atol=1e-4, err_msg=name)


@slow
def test_a_barriers_greeks_are_those_of_the_closed_form():
    barriers = jp.Barrier(strike=100.0, expiry=1.0, lower=[90.0, 99.5, 101.0], rebate=2.0, knocks_in=[[False], [True]])
    assert_greeks_agree(jp.greeks(BLACK, barriers, "grid"), jp.greeks(BLACK, barriers), rtol=5e-3)


@slow
def test_a_delivered_options_greeks_are_the_transforms_with_pieces_and_a_date_on_a_knot():
    volatility = dataclasses.replace(HESTON.volatility, scale=jp.Piecewise(until=[0.5, 2.0], values=[1.2, 0.9, 1.4]))
    curve = jp.Rates(times=[1.0, 3.0], zero_rates=[0.02, 0.04])
    model = dataclasses.replace(HESTON, volatility=volatility, domestic=curve, foreign=jp.Rates(rate=0.01))
    calls = jp.European(strike=[90.0, 120.0], expiry=2.0, notional=-3.0)
    assert_greeks_agree(jp.greeks(model, calls, "grid"), jp.greeks(model, calls), rtol=5e-3)


@slow
def test_dated_options_are_delivered_under_random_rates(tmp_path):
    rates = jp.Rates(rate=0.05, factors=[jp.Factor(mean_reversion=0.05, sigma=0.02)])
    dated = {"valuation_date": datetime.date(2025, 3, 14), "conventions": jp.Conventions(fx=jp.FxConventions())}
    model = dataclasses.replace(BLACK, foreign=rates, correlation={"index.f1": 0.5}, **dated)
    rows = [{"type": kind, "strike": 95.0, "expiry": "3M"} for kind in ("call", "put", "digital_call")]
    found, exact = (table_of(model, rows, method) for method in ("grid", "auto"))
    assert found["engine"].to_list() == ["grid"] * 3
    assert exact["engine"].to_list() == ["fourier"] * 3
    assert_close(found["price"], exact["price"], atol=2e-4)


@slow
def test_a_swaption_with_one_exercise_on_two_factors_is_the_european():
    sigma = jp.Piecewise(until=[1.0], values=[0.012, 0.008])
    factors = [jp.Factor(mean_reversion=0.6, sigma=sigma), jp.Factor(mean_reversion=0.02, sigma=0.009)]
    rates = jp.Rates(rate=0.03, factors=factors, projection_spread=0.002)
    model = jp.GaussianRates(domestic=rates, correlation={"d1.d2": -0.7})
    terms = {"strike": 0.035, "expiry": 3.0, "tenor": 5.0, "period": 5.0, "is_payer": [True, False]}
    assert_price(
        jp.evaluate(model, jp.BermudanSwaption(**terms)), jp.price(model, jp.Swaption(**terms)), 2e-5, scores=2
    )


@slow
def test_a_levered_surface_and_a_barrier_agree_with_the_simulation():
    model = dataclasses.replace(HESTON, leverage=SKEW)
    calls = jp.European(strike=[80.0, 100.0, 120.0], expiry=[[0.25], [2.0]])
    for product in calls, jp.Barrier(strike=100.0, expiry=1.0, lower=85.0, upper=140.0, rebate=1.0):
        assert_price(jp.evaluate(model, product, "mc"), jp.price(model, product, "grid"), cap=0.05)


@slow
def test_it_works_under_jit_vmap_and_grad_with_traced_terms():
    def price(spot, put):
        return jp.price(jp.with_parameters(FIVE_PERCENT, {"spot": spot}), put, jp.Grid(refinement=4))

    spots = np.array([90.0, 110.0])
    prices, (deltas, in_terms) = jax.jit(
        jax.vmap(jax.value_and_grad(lambda spot, t: price(spot, dataclasses.replace(PUT, expiry=t)), (0, 1)), (0, None))
    )(spots, 1.0)
    eager = [jp.greeks(dataclasses.replace(FIVE_PERCENT, spot=spot), PUT) for spot in spots]
    expected = [[each.price, each.delta, -each.theta] for each in eager]
    assert_close(np.transpose([prices, deltas, in_terms]), expected, rtol=2e-3)
    assert np.isnan(
        jax.jit(lambda spot: jp.price(jp.with_parameters(BLACK, {"spot": spot}), PUT, tolerance=1e-7))(90.0)
    )


def test_new_numbers_dates_and_counts_compile_nothing():
    jp.price(BLACK, jp.Barrier(strike=100.0, expiry=1.0, upper=130.0, monitoring=0.25), tolerance=1e-2)
    later = jp.Barrier(strike=[90.0, 95.0], expiry=[1.5, 0.7], lower=80.0, monitoring=[0.1, 0.3], knocks_in=True)
    with compilations() as names:
        jp.evaluate(FIVE_PERCENT, later, tolerance=1e-2)
    assert [name for name in names if "solve" in name] == []


@slow
def test_an_accelerators_sizes_give_the_same_prices():
    puts = jp.American(strike=np.linspace(80, 120, 30), expiry=np.linspace(0.1, 3, 30), is_call=False)
    expected = jp.price(BLACK, puts, tolerance=1e-3)
    with devices.using_sizes(devices.ACCELERATOR_SIZES._replace(grid_lanes=8)):
        assert_close(jp.price(BLACK, puts, tolerance=1e-3), expected, rtol=1e-10)


@slow
def test_auto_simulates_what_the_grid_cannot_bring_to_its_tolerance(monkeypatch):
    monkeypatch.setattr("jaxpricer.engines.grid.engine.GRID_TOLERANCE_FOR_CASH", 1e-9)
    rows = [{"type": "no_touch", "expiry": 1.0, "upper": 120.0, "monitoring": 0.5}]
    assert table_of(BLACK, rows, "grid")["status"].to_list() == ["inaccurate"]
    assert table_of(BLACK, rows).select("status", "engine").row(0) == ("ok", "simulation")


class _Coupons(Claim):
    expiry: float
    level: float

    def dates(self):
        return dates_back_from(self.expiry, 1.0)

    def outline(self):
        return Outline(strike=self.level)

    def before_date(self, market, after):
        return after + market.is_above(self.level)


class DigitalStrip(jp.Contract):
    expiry: float = number(role=Role.TIME)
    level: float = number()

    def dates(self):
        return dates_back_from(self.expiry, 1.0)

    def on_date(self, market, memory):
        return Event(market.is_above(self.level))

    def claims(self):
        return (_Coupons(expiry=self.expiry, level=self.level),)


def test_a_users_contract_gets_the_grid_by_declaring_a_claim():
    found = jp.evaluate(BLACK, DigitalStrip(expiry=3.0, level=105.0), "grid")
    assert_price(found, jp.price(BLACK, jp.Digital(strike=105.0, expiry=[1.0, 2.0, 3.0])).sum(), cap=5e-5, scores=2)


class Capped(jp.American):
    def on_date(self, market, memory):
        event = super().on_date(market, memory)
        return event._replace(exercise=jnp.minimum(event.exercise, 5.0))


class Stepped(jp.Heston):
    pass


FOUR_STATES = dataclasses.replace(HYBRID, foreign=HYBRID.domestic)


@pytest.mark.parametrize(
    ("model", "product", "words"),
    [
        (FOUR_STATES, PUT, "from 1 to 3 state variables here, and the model has 4"),
        (BLACK, Capped(strike=100.0, expiry=1.0), "declares no claims"),
        (BLACK, jp.PowerReverseDual(strike=80.0, expiry=5.0, gearing=0.1), "declares no claims"),
        (BLACK, jp.ForwardStart(strike=1.0, start=1.0, expiry=2.0), "not a call, a put, a digital or a forward"),
        (dataclasses.replace(BLACK, volatility=Stepped(**vars(HESTON.volatility))), PUT, "class of your own"),
        (HYBRID, jp.Bermudan(strike=100.0, expiry=50.0, period=0.01), "nodes times steps"),
        (BLACK, dataclasses.replace(PUT, expiry=1e4), "200 years"),
    ],
)
def test_what_it_cannot_value_is_refused_with_the_reason(model, product, words):
    with pytest.raises(jp.InputError, match=words):
        jp.price(model, product, jp.Grid(refinement=2))


def test_the_command_and_a_batch_name_each_trades_engine(tmp_path):
    book = "type,strike,expiry,upper\ncall,100,1,\nknock_out_call,100,1,130\namerican_put,100,1,\namerican_put,-1,1,\n"
    files = write(tmp_path / "model.toml", BLACK), write(tmp_path / "book.csv", book)
    table = output(run("price", *files))
    assert table["engine"].to_list() == ["fourier", "closed_form", "grid", None]
    write(files[1], "type,strike,expiry\namerican_put,100,1\n")
    assert run("batch", *files, "-o", tmp_path / "out", "--method", "grid").exit_code == 0
    assert pl.read_parquet(tmp_path / "out/parts").select("price", "engine").row(0) == (table["price"][2], "grid")
