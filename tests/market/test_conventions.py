"""Real dates, against QuantLib's calendars, schedules and instruments. The fixings are synthetic."""

import dataclasses
import datetime
import re

import numpy as np
import pytest
import QuantLib as ql
from support import assert_close, assert_price, output, run, write

import calibration
import jaxpricer as jp
from jaxpricer.market import calendars
from jaxpricer.market.dates import When

TODAY = datetime.date(2025, 2, 10)
FACTOR = jp.Factor(mean_reversion=0.05, sigma=0.011)
RNG = np.random.default_rng(0)
DAYS = np.datetime64("2023-01-01") + RNG.integers(0, 30 * 365, 3000)


def ql_date(day):
    return ql.Date(str(day), "%Y-%m-%d")


@pytest.fixture(autouse=True)
def today():
    before = ql.Settings.instance().evaluationDate
    ql.Settings.instance().evaluationDate = ql_date(TODAY)
    yield ql_date(TODAY)
    ql.Settings.instance().evaluationDate = before


def flat(rate):
    return ql.YieldTermStructureHandle(ql.FlatForward(ql_date(TODAY), rate, ql.Actual365Fixed()))


@pytest.mark.parametrize(
    ("name", "theirs"),
    [
        ("TARGET", ql.TARGET()),
        ("US", ql.UnitedStates(ql.UnitedStates.FederalReserve)),
        ("GB", ql.UnitedKingdom()),
        ("JP", ql.Japan()),
        ("US+TARGET", ql.JointCalendar(ql.TARGET(), ql.UnitedStates(ql.UnitedStates.FederalReserve))),
        ("weekends", ql.WeekendsOnly()),
    ],
)
def test_calendars_and_rolls(name, theirs):
    rolls = [ql.Following, ql.ModifiedFollowing, ql.Preceding, ql.ModifiedPreceding, ql.Unadjusted]
    for roll, their_roll in zip(calendars.ROLLS, rolls, strict=True):
        expected = [theirs.adjust(ql_date(day), their_roll).ISO() for day in DAYS]
        assert calendars.rolled(DAYS, roll, name).astype(str).tolist() == expected
    for count in 2, 0, -2:
        expected = [theirs.advance(ql_date(day), count, ql.Days).ISO() for day in DAYS]
        assert calendars.add_business_days(DAYS, count, name).astype(str).tolist() == expected


def test_day_counts():
    theirs = {
        "Act/360": ql.Actual360(),
        "Act/365F": ql.Actual365Fixed(),
        "Act/Act": ql.ActualActual(ql.ActualActual.ISDA),
        "30/360": ql.Thirty360(ql.Thirty360.BondBasis),
        "30E/360": ql.Thirty360(ql.Thirty360.European),
    }
    ends = DAYS + RNG.integers(0, 800, len(DAYS))
    for name, count in calendars.DAY_COUNTS.items():
        expected = [theirs[name].yearFraction(*map(ql_date, pair)) for pair in zip(DAYS, ends, strict=True)]
        assert_close(count(DAYS, ends), expected, atol=1e-13, err_msg=name)


RATES = jp.GaussianRates(
    domestic=jp.Rates(rate=0.03, factors=[FACTOR]),
    valuation_date=TODAY,
    conventions=jp.Conventions(domestic=jp.SwapConventions(calendar="TARGET")),
)


def six_monthly(first, last):
    roll = ql.ModifiedFollowing
    return ql.Schedule(first, last, ql.Period("6M"), ql.TARGET(), roll, roll, ql.DateGeneration.Backward, False)


@pytest.mark.parametrize("expiry", ["3M", "2Y", "2027-04-28"])
def test_a_swaption_on_dates(expiry, today):
    curve, calendar = flat(0.03), ql.TARGET()
    exercise = ql_date(expiry) if "-" in expiry else calendar.advance(today, ql.Period(expiry), ql.ModifiedFollowing)
    start = calendar.advance(exercise, 2, ql.Days)
    dates = six_monthly(start, start + ql.Period("7Y"))
    swap = ql.VanillaSwap(ql.Swap.Payer, 1, dates, 0.032, ql.Actual360(), dates, ql.Euribor6M(curve), 0, ql.Actual360())
    swaption = ql.Swaption(swap, ql.EuropeanExercise(exercise))
    swaption.setPricingEngine(ql.JamshidianSwaptionEngine(ql.HullWhite(curve, 0.05, 0.011)))
    ours = jp.on_dates(RATES, jp.Swaption, strike=0.032, expiry=expiry, tenor="7Y", period="6M")
    assert_close(jp.price(RATES, ours), swaption.NPV(), atol=2e-8)


def test_a_cap_on_dates(today):
    """QuantLib's engine lets each rate move until its period starts, so the fixing has no lag here."""
    model = dataclasses.replace(
        RATES, conventions=jp.Conventions(domestic=jp.SwapConventions(calendar="TARGET", settlement_days=0))
    )
    curve = flat(0.03)
    terms = ql.EURCurrency(), ql.TARGET(), ql.ModifiedFollowing, False, ql.Actual360(), curve
    index = ql.IborIndex("test", ql.Period("6M"), 0, *terms)
    cap = ql.Cap(ql.IborLeg([1.0], six_monthly(today + ql.Period("6M"), today + ql.Period("5Y")), index), [0.031])
    cap.setPricingEngine(ql.AnalyticCapFloorEngine(ql.HullWhite(curve, 0.05, 0.011)))
    ours = jp.on_dates(model, jp.RateCap, strike=0.031, start="6M", expiry="5Y", period=0.5)
    assert_close(jp.price(model, ours), cap.NPV(), atol=1e-12)


FX = jp.Hybrid(
    spot=1.05,
    volatility=jp.Constant(sigma=0.1),
    domestic=jp.Rates(rate=0.05, factors=[jp.Factor(mean_reversion=0.05, sigma=0.02)]),
    foreign=jp.Rates(rate=0.01, factors=[FACTOR]),
    correlation={"index.d1": 0.6},
    valuation_date=TODAY,
    conventions=jp.Conventions(fx=jp.FxConventions(calendar="US+TARGET")),
)


@pytest.mark.parametrize(
    ("trade_date", "tenor", "expiry", "delivery"),
    [
        ("2025-02-10", "1W", "2025-02-18", "2025-02-20"),  # past Washington's birthday
        ("2025-02-10", "2M", "2025-04-10", "2025-04-14"),
        ("2025-02-26", "1M", "2025-03-27", "2025-03-31"),  # from a month's end to the next's
        ("2025-03-18", "1M", "2025-04-16", "2025-04-22"),  # across Easter
    ],
)
def test_fx_expiry_and_delivery(trade_date, tenor, expiry, delivery):
    found = FX.conventions.fx.option_dates(np.array(trade_date, "datetime64[D]"), When.read("", tenor, TODAY))
    assert tuple(map(str, found)) == (expiry, delivery)


def test_a_delivered_option_is_blacks_on_the_forward_for_delivery():
    still = dataclasses.replace(FX, domestic=jp.Rates(rate=0.05), foreign=jp.Rates(rate=0.01), correlation=None)
    calls = jp.on_dates(FX, jp.European, strike=[1.0, 1.1], expiry="2M")
    terms = {"forward": 1.05 * np.exp(0.04 * 61 / 365), "discount": np.exp(-0.05 * 63 / 365), "expiry": 59 / 365}
    assert_close(jp.price(still, calls), jp.black_price(vol=0.1, strike=[1.0, 1.1], **terms), atol=1e-14)
    greeks = jp.greeks(still, calls)
    up, down = (jp.price(jp.with_parameters(still, {"foreign.rate": 0.01 + h}), calls) for h in (1e-6, -1e-6))
    assert_close(greeks.rho_foreign, (up - down) / 2e-6, rtol=1e-7)


def test_a_long_delivery_matches_simulation():
    model = dataclasses.replace(FX, conventions=jp.Conventions(fx=jp.FxConventions(settlement_days=20)))
    calls = jp.on_dates(model, jp.European, strike=[0.0, 1.4], expiry="10Y")
    simulated = jp.evaluate(model, calls, jp.MonteCarlo(paths=2**18, steps=4))
    assert_price(simulated, jp.price(model, calls), cap=0.003 * simulated.price, scores=3)


SEASONS = [0.994, 0.996, 1.002, 1.004, 1.005, 1.005, 1.0, 1.001, 1.002, 1.001, 0.996, 0.994]
MONTHS = np.arange("2021-01", "2025-01", dtype="datetime64[M]")
FIXINGS = {str(month): round(100 * 1.003**n * SEASONS[n % 12], 3) for n, month in enumerate(MONTHS)}


def inflation(interpolation="flat", lag_months=3, seasonality=SEASONS, **changes):
    conventions = jp.InflationConventions(
        calendar="TARGET", lag_months=lag_months, interpolation=interpolation, fixings=FIXINGS, seasonality=seasonality
    )
    model = jp.Hybrid(
        spot=FIXINGS["2024-12"],
        volatility=jp.Constant(sigma=0.015),
        domestic=jp.Rates(rate=0.03),
        foreign=jp.Rates(rate=0.03 - np.log(1.022)),
        valuation_date=TODAY,
        conventions=jp.Conventions(inflation=conventions),
    )
    return dataclasses.replace(model, **changes)


@pytest.fixture
def price_index(today):
    base = ql.Date(1, 12, 2024)
    dates = [base, today + ql.Period("40Y")]
    curve = ql.ZeroInflationCurve(today, dates, [0.022] * 2, ql.Monthly, ql.Actual365Fixed())
    curve.setSeasonality(ql.MultiplicativePriceSeasonality(ql.Date(1, 1, 2024), ql.Monthly, SEASONS))
    index = ql.EUHICPXT(ql.ZeroInflationTermStructureHandle(curve))
    for month, value in FIXINGS.items():
        index.addFixing(ql_date(f"{month}-01"), value)
    yield index
    index.clearFixings()


@pytest.mark.parametrize(("interpolation", "theirs"), [("flat", ql.CPI.Flat), ("linear", ql.CPI.Linear)])
@pytest.mark.parametrize("expiry", ["2032-06-19", "2025-03-19", "2025-02-19"], ids=["long", "half known", "known"])
def test_a_seasoned_zero_coupon_swap(price_index, interpolation, theirs, expiry):
    terms = ql.TARGET(), ql.ModifiedFollowing, ql.Thirty360(ql.Thirty360.BondBasis), 0.025, price_index, ql.Period("3M")
    swap = ql.ZeroCouponInflationSwap(ql.Swap.Receiver, 1.0, ql.Date(19, 6, 2022), ql_date(expiry), *terms, theirs)
    swap.setPricingEngine(ql.DiscountingSwapEngine(flat(0.03)))
    model = inflation(interpolation)
    ours = jp.on_dates(model, jp.ZeroCouponSwap, strike=0.025, start="2022-06-19", expiry=expiry)
    assert_close(jp.price(model, ours), swap.NPV(), atol=1e-12)
    assert (jp.greeks(model, ours).delta < 1e-20) == (
        expiry == "2025-02-19" or (expiry, theirs) == ("2025-03-19", ql.CPI.Flat)
    )


@pytest.mark.parametrize(("interpolation", "theirs"), [("flat", ql.CPI.Flat), ("linear", ql.CPI.Linear)])
def test_a_seasoned_year_on_year_cap(price_index, interpolation, theirs):
    """QuantLib's coupons give each period's forward, dates and discounting. Its variance is that of the period."""
    calendar, count, lag = ql.TARGET(), ql.Thirty360(ql.Thirty360.BondBasis), ql.Period("3M")
    dates = ql.MakeSchedule(ql.Date(19, 6, 2022), ql.Date(19, 6, 2030), ql.Period("1Y"), convention=ql.Unadjusted)
    index = ql.YoYInflationIndex(price_index)
    leg = ql.yoyInflationLeg(dates, calendar, index, lag, theirs, [1.0], count, ql.ModifiedFollowing)
    share = 18 / 30 * (theirs == ql.CPI.Linear)

    def observed(day):
        time = (ql.Date(1, 3, day.year()) - ql.Date(1, 12, 2024) + 31 * share) / 365
        return ql.CPI.laggedFixing(price_index, day, lag, theirs), max(time, 0)

    expected = 0.0
    for coupon in map(ql.as_coupon, leg[2:]):
        (first, begin), (last, end) = observed(coupon.accrualStartDate()), observed(coupon.accrualEndDate())
        terms = 1.025, last / first, 0.015 * (end - begin) ** 0.5, flat(0.03).discount(coupon.date())
        expected += coupon.accrualPeriod() * ql.blackFormula(ql.Option.Call, *terms)
    model = inflation(interpolation)
    cap = jp.on_dates(model, jp.YearOnYearCap, strike=0.025, start="2022-06-19", expiry="2030-06-19")
    assert_close(jp.price(model, cap), expected, atol=1e-12)


@pytest.mark.parametrize(
    "volatility",
    [
        jp.Constant(sigma=0.1),
        pytest.param(jp.Heston(v0=0.01, kappa=0.5, theta=0.01, sigma=0.1, rho=-0.3), marks=pytest.mark.slow),
    ],
    ids=["constant", "heston"],
)
def test_the_convexity_of_a_long_lag_matches_simulation(volatility):
    correlation = {"index.d1": 0.6, "vol.d1": 0.4 * isinstance(volatility, jp.Heston)}
    model = inflation(lag_months=36, volatility=volatility, domestic=FX.domestic, correlation=correlation)
    caps = jp.on_dates(model, jp.YearOnYearCap, strike=[-0.5, 0.03], start="5Y", expiry="13Y", period=4.0)
    simulated = jp.evaluate(model, caps, jp.MonteCarlo(paths=2**18, steps=8))
    assert_price(simulated, jp.price(model, caps), cap=0.003 * simulated.price, scores=3)
    legs = caps.unit_legs
    prompt = dataclasses.replace(
        caps, unit_legs=legs._replace(payment=None, weight=legs.weight * np.exp(-0.05 * (legs.payment - legs.expiry)))
    )
    assert (abs(jp.price(model, prompt) - simulated.price) > 10 * simulated.error).all()


@pytest.mark.parametrize("interpolation", ["flat", "linear"])
def test_zero_coupon_quotes_reprice_under_the_conventions(tmp_path, interpolation):
    quotes = write(tmp_path / "curves.csv", "expiry,zc_swap_rate\n1Y,0.018\n2Y,0.021\n5Y,0.02\n30Y,0.024\n")
    start = inflation(interpolation, domestic=FX.domestic, correlation={"index.d1": 0.3})
    model = calibration.build_curves(start, quotes).model
    swaps = jp.on_dates(model, jp.ZeroCouponSwap, strike=[0.018, 0.021, 0.02, 0.024], expiry=["1Y", "2Y", "5Y", "30Y"])
    assert_close(jp.price(model, swaps), 0, atol=1e-10)


def test_a_file_takes_the_conventions_for_dates_and_tenors_but_not_for_years(tmp_path):
    model = inflation()
    path = write(tmp_path / "model.toml", model)
    assert jp.load_model(path) == model
    rows = [
        "zc_swap,2%,19.06.2022,2032-06-19,",
        "zc_swap,2%,,7,",
        "zc_swap,2%,2019-06-19,7Y,",
        "zc_swap,2%,2019-06-19,7Y,90",
    ]
    table = output(
        run("price", path, write(tmp_path / "trades.csv", "\n".join(["type,strike,start,expiry,base", *rows])))
    )
    dated = jp.on_dates(
        model,
        jp.ZeroCouponSwap,
        strike=0.02,
        start=["2022-06-19", "2019-06-19"],
        expiry=["2032-06-19", "7Y"],
        base=[FIXINGS["2022-03"], 90],
    )
    assert_close(table["price"][[0, 3]], jp.price(model, dated), rtol=1e-12)
    assert table["price"][1] == pytest.approx(np.exp(-0.21) * (1.022**7 - 1.02**7))
    assert "the model's fixings lack 2019-03" in table["reason"][2]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jp.SwapConventions(calendar="US+Mars"), "calendar names 'Mars'"),
        (lambda: jp.SwapConventions(day_count="act/361"), "did you mean 'Act/360'"),
        (lambda: jp.InflationConventions(fixings={"Nov 24": 1.0}), "must be as in '2024-11'"),
        (lambda: jp.InflationConventions(fixings=FIXINGS, seasonality=[1.0] * 11), "must be a list of 12"),
        (lambda: dataclasses.replace(FX, valuation_date=None), "conventions need a valuation_date"),
        (lambda: jp.on_dates(FX, jp.Swaption, strike=0.03, expiry="1Y", tenor=5), "conventions.domestic"),
        (lambda: jp.on_dates(FX, jp.European, strike=1.0, expiry="soon"), "expiry is 'soon'"),
        (lambda: jp.on_dates(FX, jp.European, strike=1.0, expiry="2020-01-01"), "before the valuation date"),
        (lambda: jp.on_dates(RATES, jp.Swaption, strike=0.03, expiry="1Y", tenor=5.01), "whole months"),
        (lambda: jp.on_dates(RATES, jp.RateCap, strike=0.03, start="-1M", expiry="2Y"), "fixing must give it"),
        (lambda: jp.on_dates(inflation(spot=100.0), jp.ZeroCouponCap, strike=0.0, expiry="1Y"), "the latest fixing"),
    ],
)
def test_bad_conventions_and_terms_are_named(make, message):
    with pytest.raises(jp.InputError, match=re.escape(message)):
        make()
