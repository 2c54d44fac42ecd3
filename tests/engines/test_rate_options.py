"""Swaptions, caps and floors under Gaussian factors, and Bachelier's formula."""

import dataclasses

import jax
import mpmath as mp
import numpy as np
import peers
import polars as pl
import pytest
import QuantLib as ql
from scipy.integrate import quad
from scipy.stats import qmc
from support import HYBRID, assert_close, output, run, write

import jaxpricer as jp


def rates(*factors, rate=0.03, **others):
    return jp.Rates(rate=rate, factors=[jp.Factor(mean_reversion=a, sigma=s) for a, s in factors], **others)


def two_factors(first, second, correlation, **others):
    return jp.GaussianRates(domestic=rates(first, second, **others), correlation={"d1.d2": correlation})


ONE = rates((0.05, 0.011))
TWO = two_factors((0.5, 0.012), (0.03, 0.009), -0.7)
CASES = [(0.03, 1, 5), (0.01, 10, 16), (0.06, 5, 2), (0.031, 20, 10)]
SWAPTIONS = jp.Swaption(**dict(zip(("strike", "expiry", "tenor"), np.transpose(CASES), strict=True)))


def theirs(engine, curve):
    return [peers.swaption(curve, *case, engine).NPV() for case in CASES]


@pytest.mark.parametrize("rate", [0.03, -0.005])
def test_one_factor_is_jamshidians_price(rate):
    curve = peers.curve(jp.Rates(rate=rate))
    expected = theirs(ql.JamshidianSwaptionEngine(ql.HullWhite(curve, 0.05, 0.011)), curve)
    assert_close(jp.price(dataclasses.replace(ONE, rate=rate), SWAPTIONS), expected, atol=2e-8)


def test_two_factors_are_quantlibs_g2():
    curve = peers.curve(TWO.domestic)
    expected = theirs(ql.G2SwaptionEngine(ql.G2(curve, 0.5, 0.012, 0.03, 0.009, -0.7), 8, 400), curve)
    assert_close(jp.price(TWO, SWAPTIONS), expected, atol=2e-8)


def test_a_projection_spread_is_quantlibs_second_curve():
    curve = peers.curve(ONE)
    model = ql.Gsr(curve, [], [ql.QuoteHandle(ql.SimpleQuote(0.011))], [ql.QuoteHandle(ql.SimpleQuote(0.05))])
    engine = ql.Gaussian1dSwaptionEngine(model, 2048, 8.0, True, False, curve)
    expected = theirs(engine, peers.curve(jp.Rates(rate=0.034)))
    assert_close(jp.price(dataclasses.replace(ONE, projection_spread=0.004), SWAPTIONS), expected, atol=3e-6)


def test_caplets_are_puts_on_bonds_and_a_running_one_pays_its_fixing():
    model = ql.HullWhite(peers.curve(ONE), 0.05, 0.011)
    puts = [1.0175 * model.discountBondOption(ql.Option.Put, 1 / 1.0175, t, t + 0.5) for t in np.arange(0.25, 4.5, 0.5)]
    caps = jp.RateCap(strike=0.035, start=[0.25, -3.25], expiry=4.75, period=0.5, fixing=0.045)
    assert_close(jp.price(ONE, caps), sum(puts) + np.array([0, 0.005 * np.exp(-0.0075)]), atol=1e-13)


def test_negative_mean_reversion_and_pieces_give_the_bond_its_variance():
    sigma = jp.Piecewise(until=[1.0, 3.0], values=[0.02, 0.005, 0.015])

    def variance(time):
        return ((0.02 if time < 1 else 0.005 if time < 3 else 0.015) * np.exp(0.04 * (5 - time))) ** 2

    vol = np.expm1(0.04) / 0.04 * np.sqrt(quad(variance, 0, 5, points=[1, 3])[0] / 5)
    put = jp.black_price(vol=vol, forward=1.02 * np.exp(-0.03), strike=1.0, expiry=5.0, is_call=False)
    found = jp.price(rates((-0.04, sigma)), jp.Swaption(strike=0.02, expiry=5.0, tenor=1.0))
    assert_close(found, np.exp(-0.15) * put, rtol=1e-12)


def test_equal_factors_add_up_to_one_and_no_volatility_leaves_the_intrinsic_value():
    assert_close(jp.price(rates(*[(0.05, 0.011 / 6**0.5)] * 6), SWAPTIONS), jp.price(ONE, SWAPTIONS), atol=1e-12)
    bonds = [np.exp(-0.03 * (expiry + np.arange(tenor + 1))) for _, expiry, tenor in CASES]
    swaps = [own[0] - own[-1] - case[0] * own[1:].sum() for own, case in zip(bonds, CASES, strict=True)]
    for still in rates(), rates((0.05, 0.0)), two_factors((0.05, 0.01), (0.05, 0.01), -1.0):
        assert_close(jp.price(still, SWAPTIONS), np.maximum(swaps, 0), atol=1e-14)


def test_five_factors_match_a_draw_of_the_factors():
    reversion, sigma = np.array([0.0, 0.05, 0.3, 1.0, 3.0]) + 1e-9, np.array([0.004, 0.012, 0.02, 0.02, 0.01])
    model = jp.GaussianRates(domestic=rates(*zip(reversion, sigma, strict=True)), correlation={"d2.d3": -0.9})
    correlation = np.eye(5)
    correlation[1, 2] = correlation[2, 1] = -0.9
    both = np.add.outer(reversion, reversion)
    covariance = correlation * np.outer(sigma, sigma) * -np.expm1(-5 * both) / both
    years = np.arange(1.0, 11)
    exposures = -np.expm1(-np.outer(years, reversion)) / reversion
    factors = qmc.MultivariateNormalQMC(np.zeros(5), covariance, seed=1).random(2**19)
    bonds = np.exp(-0.03 * years - factors @ exposures.T - np.diag(exposures @ covariance @ exposures.T) / 2)
    expected = np.exp(-0.15) * np.maximum(1 - bonds[:, -1] - 0.035 * bonds.sum(1), 0).mean()
    assert_close(jp.price(model, jp.Swaption(strike=0.035, expiry=5.0, tenor=10.0)), expected, atol=2e-6)


def test_random_two_factor_models_are_ok_convex_and_the_same_with_their_factors_exchanged():
    rng = np.random.default_rng(0)
    swaptions = jp.Swaption(strike=np.linspace(-0.02, 0.1, 7), expiry=[[0.1], [3.0], [25.0]], tenor=[[15.0], [1], [12]])
    for _ in range(60):
        first, second = zip(rng.uniform([-0.03, 0.0], [0.2, 2.0]), rng.uniform(0.001, 0.02, 2), strict=True)
        correlation = rng.choice([-1.0, -0.98, rng.uniform(-1, 1)])
        prices = np.asarray(jp.price(two_factors(first, second, correlation), swaptions))
        assert (np.diff(prices) <= 0).all()
        assert (np.diff(prices, 2) > -1e-9).all()
        assert_close(jp.price(two_factors(second, first, correlation), swaptions), prices, atol=1e-10)


@pytest.mark.parametrize(
    "product", [SWAPTIONS, jp.RateCap(strike=[0.02, 0.04], start=0.3, expiry=4.3, period=0.5, notional=-2.0)]
)
def test_greeks_match_differences(product):
    curve = TWO.domestic.with_curve([2.2, 7.5, 33.0], zero_rates=[0.02, 0.03, 0.035])
    model = dataclasses.replace(TWO, domestic=dataclasses.replace(curve, projection_spread=0.002))
    greeks = jp.greeks(model, product)

    def central(price):
        return (price(1e-6) - price(-1e-6)) / 2e-6

    def nearer(time):
        return {name: getattr(product, name) - time for name in ("start", "expiry") if hasattr(product, name)}

    for name, value in jp.parameters(model).items():
        expected = central(lambda h, n=name, v=value: jp.price(jp.with_parameters(model, {n: v + h}), product))
        assert_close(greeks.parameters[name], expected, rtol=1e-6, atol=1e-8, err_msg=name)
    assert_close(greeks.theta, central(lambda h: jp.price(model, dataclasses.replace(product, **nearer(h)))), atol=1e-8)
    assert_close(greeks.rho_domestic, sum(greeks.parameters[f"domestic.zero_rates.{n}"] for n in range(3)), atol=1e-12)
    assert np.isnan(greeks.delta).all()


def test_traced_calls_give_the_eager_prices_and_second_derivatives():
    def value(sigma, strike):
        model = jp.with_parameters(TWO, {"d1.sigma": sigma})
        return jp.price(model, jp.Swaption(strike=strike, expiry=5.0, tenor=7.5))

    strikes = np.array([0.02, 0.04])
    assert_close(jax.jit(jax.vmap(value, (None, 0)))(0.012, strikes), value(0.012, strikes), atol=1e-14)
    bend = (value(0.0121, 0.04) - 2 * value(0.012, 0.04) + value(0.0119, 0.04)) / 1e-8
    assert_close(jax.jit(jax.hessian(value))(0.012, 0.04), bend, rtol=1e-4)


def test_the_implied_volatility_is_the_normal_one():
    bonds = np.exp(-0.03 * np.arange(5.0, 8.0))
    terms = {"forward": np.expm1(0.03), "strike": 0.06, "expiry": 5.0, "discount": bonds[1:].sum()}
    price = jp.bachelier_price(vol=jp.implied_vol(ONE, SWAPTIONS)[2], **terms)
    assert_close(price, jp.price(ONE, SWAPTIONS)[2], rtol=1e-12)
    cap = jp.RateCap(strike=0.06, start=5.0, expiry=7.0)
    terms |= {"expiry": np.array([5.0, 6.0]), "discount": bonds[1:]}
    assert_close(jp.bachelier_price(vol=jp.implied_vol(ONE, cap), **terms).sum(), jp.price(ONE, cap), rtol=1e-12)


def test_bacheliers_formula_and_its_inverse_keep_their_digits_in_the_wings():
    distance = np.append(0.0, np.geomspace(1e-8, 36, 300))
    with mp.workdps(40):
        expected = [float(0.02 * (mp.npdf(d) - d * mp.ncdf(-d))) for d in map(mp.mpf, distance)]
    for sign in 1, -1:
        terms = {"forward": 0.0, "strike": sign * 0.02 * distance, "expiry": 4.0, "is_call": sign > 0}
        assert_close(jp.bachelier_price(vol=0.01, **terms), expected, rtol=2e-12)
        assert_close(jp.bachelier_implied_vol(expected, **terms).vol, 0.01, rtol=1e-14)
    vols, statuses = jp.bachelier_implied_vol([0.009, 0.01, 0.02], forward=0.0, strike=-0.01, expiry=1.0)
    assert statuses.tolist() == [jp.Status.OUT_OF_BOUNDS, 0, 0]
    assert vols[1] == 0
    assert ql.bachelierBlackFormula(ql.Option.Call, -0.01, 0.0, float(vols[2])) == pytest.approx(0.02, rel=1e-13)
    assert_close(
        jax.grad(lambda forward: jp.bachelier_price(vol=0.01, forward=forward, strike=0.0, expiry=1.0))(0.0),
        0.5,
        rtol=1e-14,
    )


TRADES = """type,strike,expiry,tenor,period,start,fixing
payer_swaption,3%,1Y,5Y,6M,,
rate_floor,0.03,4.75,,0.5,-3.25,0.02
rate_floor,0.03,4.75,,0.5,-3.25,
receiver_swaption,3,1,5,,,
call,100,1,,,,
"""


@pytest.mark.slow
def test_files_and_batches_take_them_beside_options(tmp_path):
    trades = write(tmp_path / "trades.csv", TRADES)
    model = write(tmp_path / "model.toml", dataclasses.replace(HYBRID, volatility=jp.Constant(sigma=0.2)))
    table = output(run("greeks", model, trades))
    swaption = jp.Swaption(strike=0.03, expiry=1.0, tenor=5.0, period=0.5)
    assert table["price"][0] == pytest.approx(float(jp.price(HYBRID.domestic, swaption)), rel=1e-12)
    assert table["status"].to_list() == ["ok", "ok", "invalid_trade", "invalid_trade", "ok"]
    assert "must give fixing" in table["reason"][2]
    assert table["delta"][0] == 0
    scenarios = write(tmp_path / "scenarios.csv", "scenario,domestic:shift\nbase,0\nup,0.01\n")
    assert run("batch", model, trades, "--scenarios", scenarios, "-o", tmp_path / "out").exit_code == 1
    totals = pl.read_csv(tmp_path / "out/totals.csv")
    assert totals["price"][0] == pytest.approx(table["price"].sum())

    alone = write(tmp_path / "rates.toml", "[domestic]\nrate = 0.03\nfactors = [{mean_reversion = 0.05, sigma = 0.01}]")
    again = output(run("price", alone, trades))
    assert_close(again["price"][:2], table["price"][:2], rtol=1e-12)
    assert "the model has rates alone" in again["reason"][4]


def test_one_column_cannot_be_both_the_expiry_and_the_tenor(tmp_path):
    trades = write(tmp_path / "trades.csv", "type,strike,tenor\npayer_swaption,0.03,5Y\n")
    result = run("price", write(tmp_path / "model.toml", TWO), trades)
    assert result.exit_code == 2
    assert "cannot give both expiry and tenor" in result.stderr
