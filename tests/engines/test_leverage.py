"""Levered models, against Fourier prices where the leverage is flat, QuantLib's grids, and plain Euler steps."""

import dataclasses

import euler
import jax
import numpy as np
import peers
import polars as pl
import pytest
from support import BLACK, HESTON, HYBRID, assert_close, assert_price, assert_within_errors, output, run, write

import jaxpricer as jp

pytestmark = pytest.mark.usefixtures("without_grid")

SMILE = jp.Leverage(
    until=[182 / 365],
    levels=[[80.0, 100.0, 120.0], [70.0, 90.0, 105.0, 140.0]],
    values=[[1.5, 1.0, 1.2], [1.6, 1.1, 0.8, 1.0]],
)
LEVERED = dataclasses.replace(HESTON, leverage=SMILE)
STRIKES = np.array([75.0, 90.0, 100.0, 115.0, 130.0])
OPTIONS = jp.European(strike=STRIKES, expiry=[[182 / 365], [366 / 365]], is_call=STRIKES > 100)
FEW = jp.MonteCarlo(paths=2**15, steps=12)


def flat(model, values=(1.3, 0.7)):
    """With a leverage that is flat in the level, and with the `scale` that is the same thing."""
    leverage = jp.Leverage(until=[1.0], levels=[[100.0], [90.0, 110.0]], values=[values[:1], values[1:] * 2])
    scaled = dataclasses.replace(model.volatility, scale=jp.Piecewise(until=[1.0], values=values))
    return dataclasses.replace(model, leverage=leverage), dataclasses.replace(model, volatility=scaled)


def test_the_leverage_is_log_linear_flat_outside_and_takes_a_knot_into_the_slice_before():
    assert_close(SMILE.at(0.1, [1.0, 80.0, np.sqrt(8000), 1e4]), [1.5, 1.5, np.sqrt(1.5), 1.2], rtol=1e-14)
    assert_close(SMILE.at([182 / 365, 0.5, 99.0], 70.0), [1.5, 1.6, 1.6], rtol=1e-14)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"until": []}, "levels has 2 slices, but must have 1"),
        ({"levels": [[80.0, 100.0, 90.0], [70.0, 90.0, 105.0, 140.0]]}, "levels.0 .* must be increasing"),
        ({"values": [[1.0, 1.0, 1.0], [1.0]]}, "values.1 .* one for each level"),
        ({"values": [[1.0, 0.0, 1.0], [1.0] * 4]}, "values.0"),
    ],
)
def test_a_malformed_leverage_is_named(change, message):
    with pytest.raises(jp.InputError, match=message):
        dataclasses.replace(SMILE, **change)


def test_the_model_file_keeps_it(tmp_path):
    again = jp.load_model(write(tmp_path / "model.toml", LEVERED))
    assert jp.parameters(again) == jp.parameters(LEVERED)
    assert again.leverage.until == SMILE.until
    assert [row.tolist() for row in again.leverage.levels] == [row.tolist() for row in SMILE.levels]


@pytest.mark.parametrize("method", ["h1hw", "expansion", "contour", jp.Cosine()], ids=str)
def test_fourier_methods_refuse_it_and_say_why(method):
    with pytest.raises(jp.InputError, match=r"leverage.*no characteristic function"):
        jp.price(LEVERED, OPTIONS, method)


def test_quantlibs_finite_differences():
    strikes, days = (grid.ravel() for grid in np.meshgrid(STRIKES, [182, 366]))
    expected = peers.levered_vols(HESTON, peers.leverage_function(SMILE), strikes, days)
    assert_close(np.ravel(jp.implied_vol(LEVERED, OPTIONS)), expected, atol=5e-4)


def test_a_tolerance_adds_paths_or_is_reported_as_missed():
    found = jp.evaluate(LEVERED, OPTIONS, FEW, tolerance=2e-5)
    assert found.ok.all()
    assert (np.asarray(found.error) <= 2e-5 * np.maximum(STRIKES, 103.1)).all()
    assert set(jp.evaluate(LEVERED, OPTIONS, FEW, tolerance=1e-12).words.ravel()) == {"inaccurate"}


@pytest.mark.slow
def test_plain_euler_steps_with_two_stochastic_rates(tmp_path):
    model = dataclasses.replace(
        LEVERED,
        domestic=jp.Rates(rate=0.02, factors=[jp.Factor(mean_reversion=0.0, sigma=0.02)]),
        foreign=jp.Rates(rate=0.05, factors=[jp.Factor(mean_reversion=0.05, sigma=0.03)]),
        correlation={"index.d1": 0.3, "index.f1": -0.5, "d1.f1": 0.25},
    )
    strikes = np.array([50.0, 70.0, 90.0, 120.0, 160.0])
    expected, error = euler.out_of_the_money(
        write(tmp_path / "m.toml", model), np.full(5, 5.0), strikes, range(16), 250
    )
    found = jp.price(model, jp.European(strike=strikes, expiry=5.0, is_call=strikes > model.forward(5.0)))
    assert_within_errors(found, error, expected, cap=0.01 * expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        dataclasses.replace(HYBRID, volatility=BLACK.volatility, jumps=jp.Jumps(intensity=0.5, mean=-0.1, stdev=0.1)),
        dataclasses.replace(HYBRID, volatility=jp.SchobelZhu(vol0=0.2, kappa=1.0, theta=0.2, sigma=0.15, rho=-0.5)),
    ],
    ids=["constant with jumps", "schobel_zhu"],
)
def test_a_flat_leverage_is_a_scale(model):
    levered, scaled = flat(model)
    options = jp.European(strike=STRIKES, expiry=[[0.5], [3.0]])
    found = jp.evaluate(levered, options)
    assert_price(found, jp.price(scaled, options), cap=0.03)


@pytest.mark.slow
def test_other_products_under_a_flat_leverage():
    levered, scaled = flat(dataclasses.replace(HYBRID, volatility=BLACK.volatility))
    for product in [
        jp.Digital(strike=STRIKES, expiry=2.0),
        jp.YearOnYearCap(strike=0.02, expiry=3.0),
        jp.ZeroCouponSwap(strike=0.02, expiry=3.0),
        jp.Swaption(strike=0.03, expiry=2.0, tenor=3.0),
        jp.Touch(lower=80.0, upper=140.0, expiry=2.0),
    ]:
        found, expected = jp.evaluate(levered, product), jp.evaluate(scaled, product)
        error = np.hypot(found.error, expected.error)
        assert_within_errors(found.price, error, expected.price, cap=0.02 * abs(expected.price), allowance=1e-12)


@pytest.mark.slow
def test_greeks_move_along_the_leverage_and_agree_with_bumps():
    """The expiry is on a knot, as those of the quotes are."""
    model = dataclasses.replace(BLACK, leverage=SMILE)
    option = jp.European(strike=100.0, expiry=182 / 365)
    greeks, errors = jp.greeks_with_errors(model, option)

    def price(name, change):
        return float(jp.price(jp.with_parameters(model, {name: jp.parameters(model)[name] + change}), option))

    for name, step in ("spot", 0.5), ("volatility.sigma", 0.005), ("leverage.values.0.1", 0.02):
        bumped = (price(name, step) - price(name, -step)) / (2 * step)
        size = abs(bumped)
        assert_within_errors(greeks.parameters[name], errors.parameters[name], bumped, 0.03 * size, 3e-3 * size)
    gamma = (price("spot", 2.0) - 2 * price("spot", 0.0) + price("spot", -2.0)) / 4
    assert_within_errors(greeks.gamma, errors.gamma, gamma, cap=0.1 * gamma, allowance=0.03 * gamma)
    sooner = float(jp.price(model, dataclasses.replace(option, expiry=172 / 365)))
    assert_within_errors(greeks.theta, errors.theta, (sooner - price("spot", 0.0)) * 36.5, cap=0.2, allowance=0.1)
    assert greeks.parameters["leverage.values.1.0"] == 0

    def traced(spot):
        return jp.price(dataclasses.replace(model, spot=spot), option)

    value, delta = jax.jit(jax.value_and_grad(traced))(100.0)
    assert_close(value, price("spot", 0.0), rtol=1e-10)
    assert_within_errors(delta, errors.delta, greeks.delta, cap=5e-3, allowance=1e-3)
    with pytest.raises(jp.InputError, match="second"):
        jax.hessian(traced)(100.0)


def test_a_batch_of_scenarios(tmp_path):
    files = [
        write(tmp_path / "model.toml", LEVERED),
        write(tmp_path / "book.csv", "type,strike,expiry\ncall,100,1\nput,90,1\n"),
    ]
    scenarios = write(
        tmp_path / "scenarios.csv", "scenario,spot:factor,volatility.scale:factor\nbase,,\nwild,0.9,1.2\n"
    )
    assert run("batch", *files, "--scenarios", scenarios, "-o", tmp_path / "out").exit_code == 0
    totals = pl.read_csv(tmp_path / "out/totals.csv")["price"]
    # The same volatility, by way of the leverage.
    wild = dataclasses.replace(SMILE, values=[1.2 * row for row in SMILE.values])
    book = jp.European(strike=[100.0, 90.0], expiry=1.0, is_call=[True, False])
    moved = jp.price(dataclasses.replace(LEVERED, spot=90.0, leverage=wild), book)
    assert_close(totals, [output(run("price", *files))["price"].sum(), moved.sum()], rtol=1e-3)
