import datetime
import itertools

import numpy as np
import pytest
import QuantLib as ql
from scipy.interpolate import CubicSpline
from scipy.stats import norm
from support import BLACK, assert_close, reference

import jaxpricer as jp
from jaxpricer.cli import example_files
from jaxpricer.market import DeltaConventions, FxExpiry, WingQuote, dates, smile_from_quotes


def test_real_discount_factors_reproduce_the_us_cpi_table():
    files = example_files("inflation")
    times, _, nominal, real = np.loadtxt(files["curves.csv"], delimiter=",", skiprows=1).T
    model = jp.load_model(files["model.toml"])
    assert_close(model.discount(times), nominal, rtol=1e-14)
    assert_close(model.foreign_discount(times), real, atol=2e-5)


def test_curves_are_log_linear_and_extend_their_last_forward_rate():
    rates = jp.Rates(times=[1.0, 3.0], zero_rates=[-0.01, 0.02])
    model = jp.Hybrid(spot=1.0, volatility=BLACK.volatility, domestic=rates)
    assert_close(-np.log(model.discount([0, 0.5, 2, 5])), [0, -0.005, 0.025, 0.13], atol=1e-15)


@pytest.mark.parametrize(
    "text",
    [
        "2024-06-21",
        "20240621",
        "21-Jun-2024",
        "21JUN24",
        "Fri Jun 21 2024",
        "June 21st, 2024",
        "21.06.2024",
        "6/21/2024",
        "21/06/24",
        "45464",
        "2024-06-21T16:00:00",
    ],
)
def test_dates(text):
    assert dates.years(text, None, datetime.date(2024, 3, 15)) == 98 / 365


def test_tenors_and_what_is_neither():
    found = [dates.years(text, None, None) for text in ["1Y6M", "2 weeks", "-6m", "ON", "soon", "31.02.2024"]]
    assert found == [1.5, 14 / 365, -0.5, 1 / 365, None, None]


@pytest.mark.parametrize(("delta", "adjusted"), list(itertools.product(["spot", "forward"], [False, True])))
def test_strikes_match_quantlib(delta, adjusted):
    conventions = DeltaConventions(delta=delta, premium_adjusted=adjusted)
    kind = getattr(ql.DeltaVolQuote, "Pa" * adjusted + {"spot": "Spot", "forward": "Fwd"}[delta])
    for size, vol, years in itertools.product([-0.25, -0.1, 0.1, 0.25], [0.05, 0.3], [0.1, 3.0]):
        domestic, foreign = np.exp(-0.05 * years), np.exp(-0.02 * years)
        side = ql.Option.Call if size > 0 else ql.Option.Put
        theirs = ql.BlackDeltaCalculator(side, kind, 1.3, domestic, foreign, vol * years**0.5)
        expiry = FxExpiry(years, 1.3 * foreign / domestic, foreign)
        assert conventions.strike(size, vol, expiry) == pytest.approx(theirs.strikeFromDelta(size), rel=1e-7)
        assert conventions.atm_strike(vol, expiry) == pytest.approx(theirs.atmStrike(ql.DeltaVolQuote.AtmDeltaNeutral))


@pytest.mark.parametrize("case", reference("fx-delta")["cases"], ids=lambda case: case["pair"])
def test_reiswich_wystup_market_strangles(case):
    years, expected = reference("fx-delta")["expiry"], case["expected"]
    conventions = DeltaConventions(premium_adjusted="adjusted" in case["delta"], butterfly="market")
    forward = case["spot"] * np.exp((case["r_domestic"] - case["r_foreign"]) * years)
    expiry, flat = (
        FxExpiry(years, forward, np.exp(-case["r_foreign"] * years)),
        case["atm_vol"] + case["market_strangle25"],
    )
    legs = np.array([conventions.strike(delta, flat, expiry) for delta in (0.25, -0.25)])
    assert_close(legs, [expected["K_25c_market_strangle"], expected["K_25p_market_strangle"]], rtol=1e-4)

    wings = [WingQuote(0.25, case["rr25"], case["market_strangle25"])]
    strikes, vols, _ = smile_from_quotes(case["atm_vol"], wings, expiry, conventions)
    # The paper's strikes are neutral in the unadjusted delta for both pairs. The adjusted one is held to QuantLib.
    assert DeltaConventions().atm_strike(case["atm_vol"], expiry) == pytest.approx(expected["K_atm"], rel=1e-4)
    assert strikes[0] == conventions.atm_strike(case["atm_vol"], expiry)
    assert vols[2] - vols[1] == pytest.approx(case["rr25"])
    terms = {
        "forward": forward,
        "strike": legs,
        "expiry": years,
        "discount": np.exp(-case["r_domestic"] * years),
        "is_call": [True, False],
    }
    assert jp.black_price(vol=flat, **terms).sum() == pytest.approx(expected["market_strangle_price"], rel=1e-5)
    knots, wanted = (norm.cdf(np.log(forward / k) / (case["atm_vol"] * years**0.5)) for k in (strikes, legs))
    on_smile = np.polyval(np.polyfit(knots, vols, 2), wanted)
    assert jp.black_price(vol=on_smile, **terms).sum() == pytest.approx(expected["market_strangle_price"], rel=1e-5)


STEEP = FxExpiry(1.0, 120 * np.exp(-0.015), np.exp(-0.025))
MARKET_STRANGLES = DeltaConventions(premium_adjusted=True, butterfly="market")


def test_a_spline_reprices_the_strangles_that_no_polynomial_can():
    wings = [WingQuote(0.25, -0.1, 0.002), WingQuote(0.1, -0.195, 0.06)]
    strikes, vols, interpolation = smile_from_quotes(0.165, wings, STEEP, MARKET_STRANGLES)
    assert "spline" in interpolation
    assert_close([vols[0], *(vols[2::2] - vols[1::2])], [0.165, -0.1, -0.195], atol=1e-14)
    order = np.argsort(strikes)
    smile = CubicSpline(np.log(strikes[order]), vols[order], bc_type="natural")

    def on_smile(strike):
        inside = np.clip(np.log(strike), *smile.x[[0, -1]])
        return float(smile(inside) + smile(inside, 1) * (np.log(strike) - inside))

    for delta, _, strangle in wings:
        flat = 0.165 + strangle
        legs = {
            ql.Option.Call: MARKET_STRANGLES.strike(delta, flat, STEEP),
            ql.Option.Put: MARKET_STRANGLES.strike(-delta, flat, STEEP),
        }
        quoted = sum(ql.blackFormula(side, strike, STEEP.forward, flat) for side, strike in legs.items())
        found = sum(ql.blackFormula(side, strike, STEEP.forward, on_smile(strike)) for side, strike in legs.items())
        assert found == pytest.approx(quoted, rel=1e-8)
    calls = [ql.blackFormula(ql.Option.Call, strike, STEEP.forward, on_smile(strike)) for strike in strikes[order]]
    assert (np.diff(np.diff(calls) / np.diff(strikes[order])) > 0).all()


def test_strangles_that_no_smile_reprices_are_called_that():
    with pytest.raises(jp.InputError, match="no smile reprices the market strangles at 1 years"):
        smile_from_quotes(0.1, [WingQuote(0.25, -0.4, -0.06), WingQuote(0.1, 0.3, -0.08)], STEEP, MARKET_STRANGLES)
