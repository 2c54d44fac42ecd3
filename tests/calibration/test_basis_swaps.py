"""Curves from cross-currency basis swaps, against QuantLib's. The quotes are synthetic."""

import dataclasses
import datetime

import numpy as np
import pytest
import QuantLib as ql
from support import assert_close, write

import calibration
import jaxpricer as jp

TODAY = datetime.date(2025, 2, 10)
SPREADS = {"2Y": -0.0037, "5Y": -0.0045, "10Y": -0.005, "30Y": -0.0044}
USD_JPY = jp.Hybrid(
    spot=152.0,
    valuation_date=TODAY,
    volatility=jp.Constant(sigma=0.1),
    domestic=jp.Rates(rate=0.012),
    foreign=jp.Rates(rate=0.04),
    conventions=jp.Conventions(fx=jp.FxConventions(calendar="JPY+USD")),
)


def quantlib_curve(collateral):
    today = ql.Date(str(TODAY), "%Y-%m-%d")
    calendar = ql.JointCalendar(ql.Japan(), ql.UnitedStates(ql.UnitedStates.FederalReserve))
    curves, indices = {}, {}
    for currency, rate in (ql.USDCurrency(), 0.04), (ql.JPYCurrency(), 0.012):
        curve = curves[currency.code()] = ql.YieldTermStructureHandle(ql.FlatForward(today, rate, ql.Actual365Fixed()))
        terms = currency, calendar, ql.ModifiedFollowing, False, ql.Actual360(), curve
        indices[currency.code()] = ql.IborIndex("test", ql.Period("3M"), 0, *terms)
    terms = 2, calendar, ql.ModifiedFollowing, False, indices["USD"], indices["JPY"], curves[collateral]
    helpers = [
        ql.MtMCrossCurrencyBasisSwapRateHelper(
            ql.makeQuoteHandle(spread), ql.Period(tenor), *terms, collateral == "USD", False, True
        )
        for tenor, spread in SPREADS.items()
    ]
    return ql.PiecewiseLogLinearDiscount(today, helpers, ql.Actual365Fixed())


@pytest.mark.parametrize(("collateral", "side"), [("JPY", "foreign"), ("USD", "domestic")])
def test_the_curve_is_quantlibs(collateral, side, tmp_path):
    text = "\n".join(["tenor,basis (bp)", *(f"{tenor},{1e4 * spread}" for tenor, spread in SPREADS.items())])
    built = calibration.build_curves(
        USD_JPY, write(tmp_path / "c.csv", text), underlying="USDJPY", collateral=collateral
    )
    times = np.array([1.0, 4.0, 10.0, 20.0, 30.0])
    with ql.SavedSettings():
        ql.Settings.instance().evaluationDate = ql.Date(str(TODAY), "%Y-%m-%d")
        expected = list(map(quantlib_curve(collateral).discount, times))
    assert_close(np.exp(getattr(built.model, side).log_discount(times)), expected, rtol=1e-9)
    assert any(f"the collateral is {collateral}" in notice for notice in built.notices)


@pytest.mark.parametrize("collateral", ["domestic", "foreign"])
def test_the_risk_to_every_quote_is_that_of_a_bump(collateral, tmp_path):
    columns = ["ois_rate", "fx_forward", "foreign_ois_rate", "domestic_basis_spread"]
    quotes = np.array([[0.006, 146.0, 0.042, np.nan], [0.01, np.nan, 0.04, -0.0045], [0.014, np.nan, 0.041, -0.005]])
    model = dataclasses.replace(USD_JPY, conventions=None)
    call = jp.European(strike=110.0, expiry=8.0)

    def built(quotes):
        rows = [",".join([tenor, *map(str, row)]) for tenor, row in zip(["1Y", "5Y", "10Y"], quotes, strict=True)]
        path = write(tmp_path / "c.csv", "\n".join([",".join(["expiry", *columns]), *rows]))
        return calibration.build_curves(model, path, collateral=collateral)

    risk = calibration.chain_risk([built(quotes)], call)
    assert len(risk) == np.isfinite(quotes).sum()
    for name, quote, sensitivity in risk.select("type", "quote", "sensitivity").rows():
        bump = 1e-5 * ((quotes == quote) & (np.array(columns) == name))
        up, down = (float(jp.price(built(quotes + sign * bump).model, call)) for sign in (1, -1))
        assert_close(sensitivity, (up - down) / 2e-5, rtol=1e-5, atol=1e-5, err_msg=name)
