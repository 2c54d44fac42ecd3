"""Published, hard and independently computed prices, read as the command reads them."""

import numpy as np
import polars as pl
import pytest
import stress
from support import HESTON, assert_close, reference, reference_model

import jaxpricer as jp
from jaxpricer.files import results, trades
from jaxpricer.files.model_file import from_document
from jaxpricer.files.tables import Reading, Table
from jaxpricer.verbs import Pricer

SLOW_TO_COMPILE = "three rate factors", "inflation", "six correlations"


def cases():
    for name in "published", "hard", "computed", "swaptions", "barriers":
        for case in reference(name):
            kind = case["model"]["volatility"].get("kind")
            group = f"{kind}-{case['method']}-{'factors' in case['model']['domestic']}"
            marks = [pytest.mark.xdist_group(group)]
            if case["method"] == "auto" and any(words in case["name"] for words in SLOW_TO_COMPILE):
                marks.append(pytest.mark.slow)
            yield pytest.param(case, id=f"{name}: {case['name']}: {case['method']}", marks=marks)


@pytest.mark.parametrize("case", list(cases()))
def test_reference_case(case):
    model, frame = from_document(case["model"]), pl.DataFrame(case["trades"], infer_schema_length=None)
    book = trades.trades_from(Table("", frame, frame.columns, np.arange(len(frame)), 0, Reading()), model, False)
    column = "price" if "price" in frame.columns else "implied_vol"
    extras = results.Extras.NOTHING if column == "price" else results.Extras.IMPLIED_VOL
    found = results.compute(Pricer(model, case["method"]), book, extras)
    assert set(found["status"]) == {"ok"}
    assert ((found[column] - frame[column]).abs().to_numpy() <= frame["tolerance"].to_numpy()).all()


@pytest.mark.xdist_group("heston-auto-False")
class TestHeston:
    @pytest.mark.parametrize("method", ["auto", "contour"])
    def test_lewis_prices_at_a_tolerance_of_1e_12(self, method):
        case = pl.DataFrame(reference("published")[0]["trades"])
        options = jp.European(strike=case["strike"], expiry=1.0, is_call=case["type"] == "call")
        found = jp.price(reference_model("Heston, 15 digits"), options, method, tolerance=1e-12)
        assert_close(found, case["price"], atol=1e-10)

    def test_andersen_lake_grid_sample(self):
        ok, misses = map(np.array, zip(*stress.heston_misses(60), strict=True))
        assert ok.mean() >= 0.99
        assert (misses[ok] <= 1).all()

    def test_one_week_wings_have_volatilities(self):
        strikes = np.array([40.0, 60, 80, 100, 115, 130, 160])
        options = jp.European(strike=strikes, expiry=7 / 365, is_call=strikes > 100)
        vols, prices = jp.implied_vol(HESTON, options), jp.price(HESTON, options, "contour")
        assert prices[0] > 0
        assert prices[0] < 1e-25
        terms = {"forward": HESTON.forward(7 / 365), "discount": HESTON.discount(7 / 365), "expiry": 7 / 365}
        assert_close(jp.black_price(vol=vols, strike=strikes, is_call=strikes > 100, **terms), prices, rtol=1e-5)
        theirs = stress.peers.pricer(stress.peers.precise_engine(HESTON), options)()
        assert_close(prices[2:5], theirs[2:5], rtol=1e-4)

    def test_a_bare_price_that_cannot_be_had_raises_with_the_remedy(self):
        with pytest.raises(jp.PricingError, match="loosen the tolerance"):
            jp.price(HESTON, jp.European(strike=100.0, expiry=1.0), jp.Cosine(), tolerance=1e-17)


@pytest.mark.xdist_group("heston-h1hw-True")
def test_h1hw_reports_a_diverging_transform():
    model, call = reference_model("equity, negative"), jp.European(strike=100.0, expiry=10.0)
    assert jp.evaluate(model, call, "h1hw").words == "diverges"
    with pytest.raises(jp.PricingError, match="use method 'auto'"):
        jp.price(model, call, "h1hw")


@pytest.mark.xdist_group("heston-auto-True")
@pytest.mark.slow
def test_correlated_rates_sample_against_a_finer_grid():
    ok, misses = map(np.array, zip(*stress.correlated_misses(12), strict=True))
    assert ok.all()
    assert (misses <= 1).all()
