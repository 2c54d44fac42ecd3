"""How often XLA is called: for each bundled example, and not at all for tomorrow's data."""

import dataclasses

import jax
import numpy as np
import pytest
from support import BLACK, HESTON, assert_close, assert_price, compilations, run

import calibration
import jaxpricer as jp
from jaxpricer.cli import example_files

SLOW = pytest.mark.slow


@pytest.mark.parametrize(
    ("command", "example", "most"),
    [
        ("price", "equity", 3),
        ("price", "piterbarg", 2),
        pytest.param("price", "inflation", 6, marks=SLOW),
        pytest.param("price", "desk", 5, marks=SLOW),
        pytest.param("greeks", "piterbarg", 1, marks=SLOW),
        pytest.param("calibrate", "equity", 5, marks=SLOW),
        pytest.param("calibrate", "piterbarg", 5, marks=SLOW),
        pytest.param("calibrate", "inflation", 3, marks=SLOW),
        pytest.param("calibrate", "desk", 10, marks=SLOW),
    ],
)
def test_a_bundled_example_compiles_no_more_than_it_did(command, example, most, tmp_path):
    files = example_files(example)
    arguments = [files["model.toml"], files["trades.csv"]]
    if command == "calibrate":
        arguments = ["--example", example, "-o", tmp_path]
    jax.clear_caches()
    with compilations() as compiled:
        result = run(command, *arguments)
    assert result.exit_code == 0, result.stderr
    assert 0 < len(compiled) <= most, compiled


def second_call(work, first, second):
    """Its result, which it must reach with what the first call compiled."""
    work(first)
    with compilations() as compiled:
        found = work(second)
    assert compiled == []
    return found


def test_tomorrows_knots_compile_nothing():
    def price(knots):
        volatility = jp.Constant(sigma=jp.Piecewise(until=knots, values=[0.1, 0.2, 0.3]))
        return jp.price(dataclasses.replace(BLACK, volatility=volatility), jp.European(strike=100.0, expiry=3.0))

    vol = np.sqrt((0.9 * 0.1**2 + 0.2**2 + 1.1 * 0.3**2) / 3)
    terms = {"forward": BLACK.forward(3.0), "discount": BLACK.discount(3.0), "strike": 100.0, "expiry": 3.0}
    assert_close(second_call(price, [1.0, 2.0], [0.9, 1.9]), jp.black_price(vol=vol, **terms), rtol=1e-12)


def test_another_payoff_compiles_nothing():
    def price(kind):
        return jp.price(HESTON, kind(strike=[99.99, 100.0, 100.01], expiry=1.0))

    calls = price(jp.European)
    assert_close(second_call(price, jp.European, jp.Digital)[1], (calls[0] - calls[2]) / 0.02, atol=1e-5)


def test_a_fit_to_one_quote_fewer_compiles_nothing():
    def fit(count):
        quotes = calibration.Quotes(expiry=1.0, strike=np.linspace(90, 110, count), vol=0.25)
        return calibration.calibrate(BLACK, quotes)

    assert second_call(fit, 12, 11).model.volatility.sigma == pytest.approx(0.25, rel=1e-6)


def test_one_look_more_and_other_numbers_of_paths_compile_nothing():
    def price(terms):
        looks, paths = terms
        barrier = jp.Barrier(strike=100.0, expiry=1.0, upper=130.0, monitoring=1 / looks)
        return jp.price(BLACK, barrier, jp.MonteCarlo(paths=paths))

    assert second_call(price, (10, 2**16), (11, 100_000)) > 0
    assert second_call(price, (10, 2**16), (10, 2**18)) > 0


@SLOW
def test_tomorrows_leverage_compiles_nothing():
    def price(knot):
        leverage = jp.Leverage(until=[knot], levels=[[50.0, 200.0]] * 2, values=[[1.0, 1.0], [1.5, 1.5]])
        return jp.evaluate(dataclasses.replace(BLACK, leverage=leverage), jp.European(strike=100.0, expiry=1.0))

    found = second_call(price, 0.5, 0.4)
    same = jp.with_parameters(BLACK, {"volatility.sigma": 0.2 * np.sqrt(0.4 + 0.6 * 1.5**2)})
    assert_price(found, jp.price(same, jp.European(strike=100.0, expiry=1.0)), cap=0.02)
