"""Contracts on real dates, with a later start or a past. The fixings are synthetic."""

import dataclasses
import datetime
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import pytest
import QuantLib as ql
from support import BLACK, assert_close, assert_price, output, run, write

import jaxpricer as jp
from jaxpricer.core import Role, number
from jaxpricer.products import Event, dates_back_from

slow = pytest.mark.slow
TODAY = datetime.date(2025, 2, 10)
FX = dataclasses.replace(
    BLACK,
    foreign=jp.Rates(rate=0.08),
    valuation_date=TODAY,
    conventions=jp.Conventions(fx=jp.FxConventions(calendar="USD+EUR")),
)
RATES = jp.GaussianRates(
    domestic=jp.Rates(rate=0.03, factors=[jp.Factor(mean_reversion=0.05, sigma=0.011)]),
    valuation_date=TODAY,
    conventions=jp.Conventions(domestic=jp.SwapConventions(calendar="EUR", day_count="30/360", floating_period="6M")),
)
PAST = {-0.5: 96.0, -0.25: 108.0}
SEASONED = {"start": -0.75, "expiry": 0.75, "period": 0.25, "fixings": PAST | {0.0: 100.0}}


def days_of(contract):
    return [str(TODAY + datetime.timedelta(round(365 * time))) for time in np.unique(contract.dates())]


@pytest.fixture
def priced(tmp_path):
    def priced(model, text, fixings=None, command="price"):
        files = write(tmp_path / "model.toml", model), write(tmp_path / "trades.csv", text)
        return run(command, *files, *(["--fixings", write(tmp_path / "fixings.csv", fixings)] if fixings else []))

    return priced


class TestOnDates:
    @pytest.mark.parametrize("method", ["auto", pytest.param("grid", marks=slow), pytest.param("mc", marks=slow)])
    def test_in_plus_out_is_the_dated_vanilla(self, method):
        terms = {"strike": 99.0, "expiry": "3M"}
        both = jp.evaluate(FX, jp.on_dates(FX, jp.Barrier, upper=112.0, knocks_in=[True, False], **terms), method)
        vanilla = jp.price(FX, jp.on_dates(FX, jp.European, **terms))
        assert abs(both.price.sum() - vanilla) <= both.error.sum() < (1e-8 if method == "auto" else 0.015)
        assert abs(vanilla - jp.price(FX, jp.European(strike=99.0, expiry=0.25))) > 0.02

    @slow
    def test_a_right_that_is_worth_nothing_leaves_the_dated_vanilla(self):
        model = dataclasses.replace(FX, foreign=jp.Rates(rate=-0.01))
        vanilla = jp.price(model, jp.on_dates(model, jp.European, strike=99.0, expiry="1Y"))
        for kind, terms in (jp.American, {}), (jp.Bermudan, {"period": "3M"}):
            assert_close(
                jp.price(model, jp.on_dates(model, kind, strike=99.0, expiry="1Y", **terms)), vanilla, atol=5e-4
            )

    def test_fixings_are_the_markets_expiries(self):
        tenors = [f"{months}M" for months in range(1, 13)]
        asian = jp.on_dates(FX, jp.Asian, strike=100.0, expiry="1Y", period="1M")
        assert_close(
            np.unique(asian.dates()), jp.on_dates(FX, jp.European, strike=1.0, expiry=tenors).expiry, atol=1e-15
        )

    def test_daily_monitoring_is_on_business_days(self):
        touch = jp.on_dates(FX, jp.Touch, upper=110.0, expiry="2025-02-19", monitoring="1D")
        assert days_of(touch) == [f"2025-02-{day}" for day in (11, 12, 13, 14, 18, 19)]

    def test_a_forward_is_for_its_value_date(self):
        forward = jp.on_dates(FX, jp.Forward, strike=97.0, expiry="2025-08-12")
        assert_close(
            jp.price(FX, forward), np.exp(-0.03 * 183 / 365) * (100 * np.exp(-0.05 * 181 / 365) - 97), rtol=1e-12
        )

    @slow
    def test_a_strip_that_cannot_end_is_its_dated_options(self):
        strikes, amounts, days = [98.0, 100.0, 103.0], [1.0, 2.0, 3.0], ["2025-03-20", "2025-07-03", "2025-11-26"]
        steps = {"strike": strikes, "notional": amounts}
        tarf = jp.on_dates(
            FX, jp.TargetRedemptionForward, expiry=days[-1], dates=days, steps=steps, target=1e4, gearing=0
        )
        calls = jp.on_dates(FX, jp.European, strike=strikes, expiry=days, notional=amounts)
        assert_price(jp.evaluate(FX, tarf), jp.price(FX, calls).sum(), cap=5e-3)

    def test_yesterdays_trade_is_refused_on_todays_model(self):
        tomorrow = dataclasses.replace(FX, valuation_date=TODAY + datetime.timedelta(1))
        with pytest.raises(jp.InputError, match="call on_dates again"):
            jp.price(tomorrow, jp.on_dates(FX, jp.European, strike=100.0, expiry="1Y"))


class TestSwaps:
    @pytest.fixture(autouse=True)
    def today(self):
        with ql.SavedSettings():
            ql.Settings.instance().evaluationDate = ql.Date(10, 2, 2025)
            yield
        ql.IndexManager.instance().clearHistories()

    @staticmethod
    def swap(first, last):
        curve = ql.YieldTermStructureHandle(ql.FlatForward(ql.Date(10, 2, 2025), 0.03, ql.Actual365Fixed()))
        roll = ql.ModifiedFollowing
        fixed, floating = (
            ql.Schedule(first, last, ql.Period(period), ql.TARGET(), roll, roll, ql.DateGeneration.Backward, False)
            for period in ("1Y", "6M")
        )
        index = ql.Euribor6M(curve)
        index.addFixing(ql.Date(13, 9, 2024), 0.04)
        count = ql.Thirty360(ql.Thirty360.BondBasis)
        swap = ql.VanillaSwap(ql.Swap.Payer, 1, fixed, 0.031, count, floating, index, 0, ql.Actual360())
        swap.setPricingEngine(ql.DiscountingSwapEngine(curve))
        return swap, curve

    def test_a_seasoned_swap_is_quantlibs(self, priced):
        swaps = dataclasses.replace(RATES.conventions.domestic, floating_day_count="Act/360")
        model = dataclasses.replace(RATES, conventions=jp.Conventions(domestic=swaps))
        text = "type,strike,start,expiry\npayer_swap,0.031,2023-03-17,2030-03-17\n"
        assert "the floating rate of 2024-09-13 is missing" in priced(model, text).output
        found = output(priced(model, text, "date,fixing (%)\n2024-09-13,4.0\n"))
        assert_close(found["price"], self.swap(ql.Date(17, 3, 2023), ql.Date(17, 3, 2030))[0].NPV(), atol=1e-12)

    @slow
    def test_a_bermudan_swaption_is_quantlibs(self):
        swap, curve = self.swap(ql.Date(12, 2, 2026), ql.Date(12, 2, 2031))
        days = [ql.TARGET().advance(day, -2, ql.Days) for day in list(swap.fixedSchedule())[:-1]]
        swaption = ql.Swaption(swap, ql.BermudanExercise(days))
        swaption.setPricingEngine(ql.FdHullWhiteSwaptionEngine(ql.HullWhite(curve, 0.05, 0.011), 400, 800))
        ours = jp.on_dates(RATES, jp.BermudanSwaption, strike=0.031, expiry="1Y", tenor="5Y")
        assert_close(jp.price(RATES, ours), swaption.NPV(), atol=3e-6)


class Lookback(jp.Contract):
    """A user's own, which knows nothing of a start or of fixings."""

    trade_types: ClassVar = {"test_lookback": {}}
    expiry: float = number(role=Role.TIME)
    period: float = number(role=Role.TIME)

    def dates(self):
        return dates_back_from(self.expiry, self.period)

    def start(self, market):
        return market.index

    def on_date(self, market, memory):
        highest = jnp.maximum(memory, market.index)
        return Event(jnp.where(market.is_last, highest / self.expiry, 0.0), highest)


class TestAPast:
    def test_a_seasoned_mean_is_a_fresh_one_on_another_strike(self):
        known = (96 * 108 * 100) ** (1 / 6)
        times = np.arange(1, 4) / 4
        variance = 0.04 * np.minimum.outer(times, times).sum() / 36
        forward = known * 10 * np.exp(0.01 * times.sum() / 6 + variance / 2)
        found = jp.greeks(BLACK, jp.on_dates(BLACK, jp.GeometricAsian, strike=101.0, **SEASONED))
        assert_close(
            found.price, ql.blackFormula(ql.Option.Call, 101, forward, variance**0.5, np.exp(-0.0225)), rtol=1e-10
        )

    def test_a_variance_swap_holds_its_fixings_when_spot_and_time_move(self):
        def value(spot, elapsed):
            lengths = np.array([0.1 - elapsed, 0.25])
            drifts = np.array([np.log(spot / 108), 0]) + 0.01 * lengths
            total = np.log(108 / 96) ** 2 + (drifts**2 + 0.04 * lengths).sum()
            return np.exp(-0.03 * lengths.sum()) * (total / 0.75 - 0.04)

        terms = {"start": -0.4, "expiry": 0.35, "period": 0.25, "fixings": {-0.4: 96.0, -0.15: 108.0}}
        found = jp.greeks(BLACK, jp.on_dates(BLACK, jp.VarianceSwap, strike=0.2, **terms))
        slopes = (value(100.001, 0) - value(99.999, 0)) / 2e-3, (value(100, 1e-5) - value(100, -1e-5)) / 2e-5
        assert_close([found.price, found.delta, found.theta], [value(100, 0), *slopes], rtol=1e-7)

    @slow
    def test_gains_so_far_count_towards_the_target(self):
        terms = {"strike": 98.0, "gearing": 2.0}
        seasoned = jp.evaluate(
            BLACK, jp.on_dates(BLACK, jp.TargetRedemptionForward, target=[20.0, 9.0], **terms, **SEASONED)
        )
        fresh = jp.evaluate(BLACK, jp.TargetRedemptionForward(target=8.0, expiry=0.75, period=0.25, **terms))
        assert_close(seasoned.price, [fresh.price, 0], atol=1e-9)
        assert seasoned.error[1] == 0

    def test_a_barrier_that_was_hit(self, priced):
        rows = [
            "knock_out_call,100,0.5,-0.75,105,2",
            "knock_in_call,100,0.5,-0.75,105,2",
            "knock_out_call,100,0.5,-0.75,120,0",
        ]
        found = output(
            priced(
                BLACK, "\n".join(["type,strike,expiry,start,upper,rebate", *rows]), "time,fixing\n-0.5,96\n-0.25,108\n"
            )
        )
        fresh = jp.European(strike=100.0, expiry=0.5), jp.Barrier(strike=100.0, expiry=0.5, upper=120.0)
        assert_close(found["price"], [0, *(jp.price(BLACK, each) for each in fresh)], atol=1e-9)

    @slow
    def test_what_is_fixed_and_not_yet_delivered(self):
        terms = {
            "strike": 98.0,
            "upper": 120.0,
            "start": "2025-01-07",
            "period": "1M",
            "fixings": {"2025-02-07": 103.0},
        }
        accumulator = jp.on_dates(FX, jp.Accumulator, expiry="2025-02-07", **terms)
        assert_close(jp.price(FX, accumulator), 5 * np.exp(-0.03 / 365), rtol=1e-10)

    @slow
    def test_a_prdcs_running_coupon_has_its_rate(self):
        terms = {"strike": 1e4, "gearing": 0.1, "start": -1.5, "expiry": 1.5, "fixings": {-0.5: 100.0}}
        with pytest.raises(jp.InputError, match=r"floating rate of the time -0\.5 is missing"):
            jp.on_dates(BLACK, jp.PowerReverseDual, **terms)
        first, last = np.exp(-0.03 * np.array([0.5, 1.5]))
        found = jp.price(BLACK, jp.on_dates(BLACK, jp.PowerReverseDual, fixing=0.06, **terms))
        assert_close(found, -(0.06 * first + first - last), atol=1e-9)

    @slow
    def test_a_users_contract_has_a_past_and_a_later_start(self):
        paths = jp.simulate(BLACK, [0.25, 0.5, 0.75], jp.MonteCarlo(paths=1_000_000, steps=4))
        highest, discount = np.asarray(paths.index).max(1), np.exp(-0.0225)
        fixings = {-0.75: 90.0} | SEASONED["fixings"]
        found = jp.price(
            BLACK, jp.on_dates(BLACK, Lookback, start=[-0.75, 0.25], expiry=0.75, period=0.25, fixings=fixings)
        )
        mean, error = paths.estimate(discount * np.stack([highest.clip(108) / 1.5, highest / 0.5], 1))
        assert (abs(found - mean) < 4 * error).all() and (error < 0.03).all()

    @slow
    def test_an_american_that_starts_later_lies_between_its_european_and_itself(self):
        terms = {"strike": 120.0, "expiry": 1.0, "is_call": False}
        later = jp.on_dates(BLACK, jp.American, start=0.5, **terms)
        on_grid = jp.price(BLACK, later)
        assert jp.price(BLACK, jp.European(**terms)) + 0.5 < on_grid < jp.price(BLACK, jp.American(**terms)) - 0.2
        assert_price(jp.evaluate(BLACK, later, jp.MonteCarlo(paths=2**15, steps=12)), on_grid, cap=0.02)

    @pytest.mark.parametrize(
        ("row", "cause"),
        [
            ("cliquet,0,2025-08-10,2024-08-09,3M,,,", "start is '2024-08-09', but the fixing of 2024-08-09 is missing"),
            ("asian_call,100,2025-08-10,2024-05-10,3M,,,", "the fixing of 2024-08-12 is missing"),
            ("asian_call,100,1Y,2Y,3M,,,", "start is '2Y', but must be before the expiry"),
            ("asian_call,100,2024-12-10,2024-06-10,3M,,,", "expiry is '2024-12-10', but it has expired"),
            ("asian_call,100,1Y,,,6M 3M 1Y,,", "dates is '6M 3M 1Y', but must rise"),
            ("asian_call,100,1Y,,,3M 6M,,", "the last must be the expiry"),
            ("accumulator,100 101,1Y,,3M,,120,", "strike is '100 101', but must have one value, or one for each of 4"),
            ("accumulator,100 101 102 130,1Y,,3M,,120,", "upper is '120', but must not be below the strike"),
            ("asian_call,100 101,1Y,,6M,,,", "column 'strike': is '100 101', but must be a number"),
            ("asian_call,100,1Y,,6M,,,0.03", "fixing is '0.03', but must be empty"),
        ],
    )
    def test_what_is_missing_or_impossible_is_named(self, priced, row, cause):
        result = priced(
            FX, f"type,strike,expiry,start,period,dates,upper,fixing\n{row}\n", "date,fixing\n2024-11-12,99\n"
        )
        assert result.exit_code and "line 2" in result.stderr and cause in result.stderr

    def test_a_batch_takes_the_fixings_and_knows_them_again(self, tmp_path):
        book = write(
            tmp_path / "trades.csv", "type,strike,start,expiry,period\ngeometric_asian_call,101,-0.75,0.75,0.25\n"
        )
        fixings = write(tmp_path / "fixings.csv", "time,fixing\n-0.5,96\n-0.25,108\n")
        totals = jp.run_batch(BLACK, book, tmp_path / "out", fixings=fixings).totals
        expected = jp.price(BLACK, jp.on_dates(BLACK, jp.GeometricAsian, strike=101.0, **SEASONED))
        assert_close(totals["price"], expected, rtol=1e-12)
        with pytest.raises(jp.InputError, match=r"other inputs \(fixings\)"):
            jp.run_batch(BLACK, book, tmp_path / "out", fixings=write(fixings, "time,fixing\n-0.5,97\n-0.25,108\n"))
