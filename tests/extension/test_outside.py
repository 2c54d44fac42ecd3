"""What `outside.py` defines is priced and fitted from files, with no change to the packages."""

import io
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import QuantLib as ql
from support import BLACK, HESTON, assert_close, assert_within_errors, output, run, write

import jaxpricer as jp

from . import outside

CURVES = "spot = 100.0\ndomestic = { rate = 0.03 }\n"
VARIANCE_GAMMA = CURVES + 'model = "variance_gamma"\nsigma = 0.2\nnu = 0.1\ntheta = -0.15\n'
IN_PERCENT = CURVES + 'volatility = { kind = "in_percent", points = 20.0 }\n'


def priced(folder, model, trades, *options, verb="price"):
    result = run(verb, write(folder / "model.toml", model), write(folder / "trades.csv", trades), *options)
    assert result.exit_code == 0, result.stderr
    return output(result)


def test_a_model(tmp_path):
    found = priced(tmp_path, VARIANCE_GAMMA, "type,strike,expiry\ncall,90,1\ncall,120,1")
    today = ql.Settings.instance().evaluationDate
    curves = (ql.YieldTermStructureHandle(ql.FlatForward(today, rate, ql.Actual365Fixed())) for rate in (0.0, 0.03))
    process = ql.VarianceGammaProcess(ql.QuoteHandle(ql.SimpleQuote(100.0)), *curves, 0.2, 0.1, -0.15)
    for strike, price in zip((90.0, 120.0), found["price"], strict=True):
        option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Call, strike), ql.EuropeanExercise(today + 365))
        option.setPricingEngine(ql.VarianceGammaEngine(process))  # whose integral is set to 1e-5
        assert price == pytest.approx(option.NPV(), abs=1e-5)
    model = jp.load_model(tmp_path / "model.toml")
    assert jp.load_model(write(tmp_path / "saved.toml", model)) == model
    assert model.free_by_default(term_structure=False) == ["sigma", "nu", "theta"]
    with pytest.raises(jp.InputError, match="cannot be simulated"):
        jp.simulate(model, 1.0)


def test_a_volatility_has_prices_and_greeks(tmp_path):
    found = priced(tmp_path, IN_PERCENT, "type,strike,expiry\ncall,100,1", verb="greeks")
    expected = jp.greeks(BLACK, jp.European(strike=100.0, expiry=1.0))
    names = "price", "vega", "d_volatility.points"
    assert_close(found.select(names).row(0), [expected.price, expected.vega, expected.vega / 100], rtol=1e-12)


def test_a_subclass_of_heston_is_found_and_saved(tmp_path):
    text = write(tmp_path / "heston.toml", HESTON).read_text().replace('"heston"', '"desk_heston"')
    model = jp.load_model(write(tmp_path / "model.toml", text))
    assert type(model.volatility) is outside.DeskHeston
    assert write(tmp_path / "saved.toml", model).read_text() == text
    assert jp.Volatility.kinds["heston"] is jp.Heston


def test_products_take_their_own_columns(tmp_path):
    trades = "type,expiry,Delivery price,local_floor\nindex_forward,2Y,95,\nratchet,3,,-0.1\nratchet,2,,0"
    found = priced(tmp_path, IN_PERCENT, trades, "--method", "mc")
    # The years are independent, and each adds its floor and a call.
    floors, years = np.array([-0.1, 0.0]), np.array([3, 2])
    calls = jp.black_price(vol=0.2, forward=np.exp(0.03), strike=1 + floors, expiry=1.0)
    expected = [100 - 95 * np.exp(-0.06), *(np.exp(-0.03 * years) * years * (floors + calls))]
    assert_within_errors(found["price"], found["error"], expected, cap=0.005 * np.abs(expected), scores=3)


def test_a_kind_of_quote_is_read_and_fitted(tmp_path):
    start = CURVES + 'volatility = { kind = "constant", sigma = { until = [1.0], values = [0.3, 0.3] } }'
    quotes = "type,start,expiry,strike,vol\nperformance_call,0,1,1.0,0.15\nperformance_call,1,2,1.1,0.25"
    files = write(tmp_path / "start.toml", start), write(tmp_path / "quotes.csv", quotes)
    assert run("calibrate", *files, "-o", tmp_path / "fit").exit_code == 0
    assert_close(jp.load_model(tmp_path / "fit/model.toml").volatility.sigma.values, [0.15, 0.25], rtol=1e-5)


def test_a_name_cannot_be_taken_from_another_module():
    with pytest.raises(jp.InputError, match="'heston' of Impostor belongs to Heston"):

        class Impostor(jp.Constant):
            kind = "heston"


def test_an_unfinished_subclass_says_what_it_lacks():
    class Unfinished(jp.Volatility):
        pass

    with pytest.raises(TypeError, match=r"advance.*initial_state.*raised_by.*transform"):
        Unfinished()


def test_the_command_finds_an_installed_plugin(tmp_path):
    installed = tmp_path / "outside-1.0.dist-info"
    installed.mkdir()
    write(installed / "METADATA", "Name: outside\nVersion: 1.0\n")
    write(installed / "entry_points.txt", "[jaxpricer.plugins]\noutside = outside\n")
    files = (
        write(tmp_path / "model.toml", IN_PERCENT),
        write(tmp_path / "t.csv", "type,expiry,delivery_price\nindex_forward,2,95"),
    )
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), str(Path(__file__).parent)])}
    printed = subprocess.check_output([sys.executable, "-m", "jaxpricer", "price", *files], env=environment, text=True)
    assert pl.read_csv(io.StringIO(printed))["price"][0] == pytest.approx(100 - 95 * np.exp(-0.06))


def test_a_users_class_keeps_a_type_that_the_library_has_too(monkeypatch):
    monkeypatch.setitem(jp.Product.by_trade_type._classes, "cliquet", jp.Cliquet)

    class Own(jp.European):
        trade_types = {"cliquet": {}}  # noqa: RUF012

    assert jp.Product.by_trade_type["cliquet"] is Own
