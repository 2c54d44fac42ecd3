"""Settlement calendars, spot dates and swap schedules, against QuantLib's."""

import datetime
import itertools
from pathlib import Path

import numpy as np
import pytest
import QuantLib as ql
from support import assert_close, run, write

import calibration
import jaxpricer as jp
from jaxpricer.market import calendars, settlement

FED = ql.UnitedStates(ql.UnitedStates.FederalReserve)
THEIRS = {
    "USD US": FED,
    "EUR TARGET": ql.TARGET(),
    "GBP GB": ql.UnitedKingdom(),
    "JPY JP": ql.Japan(),
    "CHF CH": ql.Switzerland(),
    "CAD CA": ql.Canada(),
    "AUD AU": ql.Australia(),
    "NZD NZ": ql.NewZealand(),
    "SEK SE": ql.Sweden(),
    "NOK NO": ql.Norway(),
    "DKK DK": ql.Denmark(),
    "PLN PL": ql.Poland(),
    "CZK CZ": ql.CzechRepublic(),
    "MXN MX": ql.Mexico(),
    "BRL BR": ql.Brazil(),
    "ZAR ZA": ql.SouthAfrica(),
}
DAYS = np.arange("2026-01-01", "2077-01-01", dtype="datetime64[D]")
FILES = Path(__file__).parents[1] / "calibration" / "desk_files"


def ql_date(day):
    return ql.Date(str(day), "%Y-%m-%d")


def test_every_settlement_currency_is_tested():
    assert {names[:3] for names in THEIRS} == set(settlement.SETTLEMENT_CURRENCIES)


@pytest.mark.parametrize("names", THEIRS)
def test_a_currency_settles_when_quantlib_says(names):
    expected = {day.ISO() for day in THEIRS[names].holidayList(ql_date(DAYS[0]), ql_date(DAYS[-1]))}
    weekdays = DAYS[np.is_busday(DAYS)]
    if "PLN" in names:  # a holiday by law since 2025
        expected |= {day for day in map(str, weekdays) if day.endswith("12-24")}
    for name in names.split():
        assert set(map(str, weekdays[calendars.add_business_days(weekdays, 0, name) != weekdays])) == expected


@pytest.mark.parametrize(
    ("name", "spot"),
    [("us-saturday-holiday", "2026-07-03"), ("swiss-easter", "2026-04-07"), ("us-first-day", "2025-11-12")],
)
def test_spot_dates(name, spot):
    model = jp.load_model(FILES / f"{name}.toml")
    assert str(model.conventions.fx.settled(np.datetime64(model.valuation_date))) == spot


@pytest.mark.parametrize(("other", "theirs", "counts"), [("EUR", ql.TARGET(), False), ("MXN", ql.Mexico(), True)])
def test_a_dollar_holiday_on_the_first_day(other, theirs, counts):
    both = ql.JointCalendar(FED, theirs)
    days = [day for day in DAYS[:730] if both.isBusinessDay(ql_date(day))]
    firsts = [(both if counts else theirs).advance(ql_date(day), 1, ql.Days) for day in days]
    found = jp.FxConventions(calendar=f"USD+{other}").settled(np.array(days))
    assert found.astype(str).tolist() == [both.advance(first, 1, ql.Days).ISO() for first in firsts]


@pytest.mark.parametrize(
    ("terms", "notice"),
    [
        ({"calendar": "HKD"}, "not known to be a settlement calendar"),
        ({"holidays": ["2026-12-24"]}, "your own list end with 2026"),
    ],
)
def test_a_calendar_that_cannot_be_relied_on_says_so(terms, notice):
    with pytest.warns(UserWarning, match=notice):
        jp.SwapConventions(**terms).settled(np.datetime64("2030-01-07"))


def test_holidays_from_a_table(tmp_path):
    write(tmp_path / "days.csv", "2026-07-02\n2027-01-04\n")
    text = (FILES / "us-saturday-holiday.toml").read_text().replace('"US+TARGET"', '"USD", holidays = "days.csv"')
    model = jp.load_model(write(tmp_path / "model.toml", text))
    assert str(model.conventions.fx.settled(np.datetime64("2026-07-01"))) == "2026-07-06"
    trades = write(tmp_path / "trades.csv", "type,strike,expiry\ncall,1.1,5Y\n")
    assert "your own list end with 2027" in run("price", tmp_path / "model.toml", trades).output


@pytest.mark.parametrize("lag", [0, 2])
def test_month_ends_a_payment_lag_and_legs_that_differ(lag, tmp_path):
    today = datetime.date(2025, 2, 26)  # the spot date ends February
    terms = {"end_of_month": True, "payment_lag": lag, "fixed_period": "6M", "floating_period": "3M"}
    conventions = jp.Conventions(domestic=jp.SwapConventions(calendar="USD", day_count="30/360", **terms))
    start = jp.GaussianRates(domestic=jp.Rates(rate=0.0), valuation_date=today, conventions=conventions)
    model = calibration.build_curves(start, write(tmp_path / "c.csv", "tenor,ois\n1Y,0.03\n3Y,0.04\n7Y,0.035\n")).model

    def bond(date):
        return float(model.discount((date - ql_date(today)) / 365))

    first = FED.advance(ql_date(today), 2, ql.Days)
    roll = ql.ModifiedFollowing
    for years, rate in (1, 0.03), (3, 0.04), (7, 0.035):
        last = FED.advance(first, ql.Period(years, ql.Years), roll, True)
        fixed, floating = (
            list(ql.Schedule(first, last, ql.Period(period), FED, roll, roll, ql.DateGeneration.Backward, True))
            for period in ("6M", "3M")
        )
        count = ql.Thirty360(ql.Thirty360.BondBasis).yearFraction
        annuity = sum(count(a, b) * bond(FED.advance(b, lag, ql.Days)) for a, b in itertools.pairwise(fixed))
        coupons = sum(
            (bond(a) / bond(b) - 1) * bond(FED.advance(b, lag, ql.Days)) for a, b in itertools.pairwise(floating)
        )
        assert_close(coupons / annuity, rate, atol=1e-10)
