"""Risk for each trade, and a day's change explained. The quotes are synthetic."""

import dataclasses
import datetime

import numpy as np
import polars as pl
import pytest
from heston_days import DAY, START, surface, truth
from scipy.stats import norm
from typer.testing import CliRunner

import calibration
import jaxpricer as jp
from jaxpricer.cli.main import build

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("test_many_fits")]
CAUSES = ["time", "spot", "curves", "volatility", "other"]


def black_call(spot, strike, years, vol, rate):
    d1 = (np.log(spot / strike) + rate * years) / (vol * np.sqrt(years)) + vol * np.sqrt(years) / 2
    return spot * norm.cdf(d1) - strike * np.exp(-rate * years) * norm.cdf(d1 - vol * np.sqrt(years))


def flat(days, spot=100.0, vol=0.2, rate=0.03):
    day = DAY + datetime.timedelta(days)
    return jp.Hybrid(spot=spot, volatility=jp.Constant(sigma=vol), domestic=jp.Rates(rate=rate), valuation_date=day)


def explained(tmp_path, old, new, trades, fixings=None):
    (tmp_path / "trades.csv").write_text(trades)
    (tmp_path / "fixings.csv").write_text(fixings or "")
    return calibration.explain(old, new, tmp_path / "trades.csv", fixings=fixings and tmp_path / "fixings.csv")


class TestTradeRisk:
    def test_groups_add_up_and_the_smiles_deltas_are_those_of_fitting_again(self):
        quotes = surface(truth(0))
        fit = calibration.calibrate(START, quotes)
        book = {"short": jp.European(strike=95.0, expiry=0.5), "long": [jp.Digital(strike=[100.0, 110.0], expiry=1.5)]}
        risk = calibration.trade_risk(fit, book)
        whole = calibration.quote_risk(fit, [book["short"], *book["long"]]).vols
        table = risk.to_frame()
        np.testing.assert_allclose(table["short"] + table["long"], whole / 100, atol=1e-9)
        assert table["maturity"].unique(maintain_order=True).to_list() == ["3M", "6M", "1Y", "2Y"]
        assert "smears" in risk.notices[0] and not risk.quotes["standard_error"].to_numpy().any()
        for name, power in (("sticky_strike_delta", 0), ("sticky_delta_delta", 1)):
            values = []
            for factor in (1.002, 0.998):
                moved = dataclasses.replace(quotes, strike=quotes.strike * factor**power)
                again = calibration.calibrate(jp.roll(fit.model, spot=100 * factor), moved)
                values.append(float(jp.price(again.model, book["short"])))
            assert risk.deltas[name][0] == pytest.approx((values[0] - values[1]) / 0.4, abs=1e-3)

    def test_under_a_leverage_a_quoted_option_has_blacks_delta_and_its_own_vega(self):
        quotes = surface(truth(0))
        quotes = dataclasses.replace(quotes, vol=quotes.vol + 0.004 * (quotes.expiry < 0.6))
        fit = calibration.calibrate(START, quotes, fit="leverage")
        strike, expiry, vol = (float(column[10]) for column in (quotes.strike, quotes.expiry, quotes.vol))
        risk = calibration.trade_risk(fit, {"call": jp.European(strike=strike, expiry=expiry)})

        def slope(spot, move):
            up, down = (black_call(100 + s * spot, strike, expiry, vol + s * move, 0.02) for s in (1, -1))
            return (up - down) / 2

        assert risk.deltas["sticky_strike_delta"][0] == pytest.approx(slope(0.01, 0) / 0.01, abs=0.005)
        own = risk.quotes.filter(pl.col("maturity") == "6M")["sensitivity"].sum()
        assert own == pytest.approx(slope(0, 0.01), rel=0.03)

    def test_a_simulated_trades_risk_has_true_standard_errors(self):
        start = flat(0)
        fit = calibration.calibrate(start, calibration.Quotes(expiry=[0.5, 1.0], strike=100.0, vol=0.2))
        trade = jp.Cliquet(strike=0.0, expiry=1.0, period=0.5, floor=0.0)
        risk = calibration.trade_risk(fit, {"cliquet": trade}).quotes
        up, down = (2 * np.exp(-0.015) * black_call(1.0, 1.0, 0.5, 0.2 + move, 0.03) for move in (1e-4, -1e-4))
        exact = (up - down) / 2e-4 / 100 / 2
        assert 0 < risk["standard_error"][0] < 0.01 * exact
        assert abs(risk["sensitivity"][0] - exact) < 4 * risk["standard_error"][0]


class TestExplain:
    def test_each_cause_is_blacks_whether_the_expiry_is_years_a_tenor_or_a_date(self, tmp_path):
        trades = "type,strike,expiry\ncall,100,1\ncall,100,1Y\ncall,100,2027-03-16\n"
        found = explained(tmp_path, flat(0), flat(7, 102.0, 0.22, 0.035), trades)
        left = 358 / 365
        steps = [(100, 1, 0.2, 0.03), (100, left, 0.2, 0.03), (102, left, 0.2, 0.03), (102, left, 0.2, 0.035)]
        values = [black_call(spot, 100, *rest) for spot, *rest in [*steps, *[(102, left, 0.22, 0.035)] * 2]]
        for row in found.select("before", "after", "paid", *CAUSES).rows():
            np.testing.assert_allclose(row, [values[0], values[-1], 0, *np.diff(values)], atol=1e-7)

    def test_the_cash_paid_between(self, tmp_path):
        trades = (
            "type,strike,start,expiry,period,upper,rebate,target,fixing,notional\n"
            "call,100,,2026-03-18,,,,,,10\n"
            "put,110,,2026-03-23,,,,,,1\n"
            "knock_out_call,100,,2026-09-16,,103.5,2,,,1\n"
            "tarf_buy,100,2026-02-18,2026-08-18,1M,,,50,,3\n"
            "rate_cap,0.01,-0.24,0.51,0.25,,,,0.03,100\n"
            "call,100,,2026-03-19,,,,,,1\n"
        )
        fixings = "date,fixing,rate\n2026-02-18,99,0.03\n2026-03-18,104,0.03\n2026-03-20,102,0.031\n"
        found = explained(tmp_path, flat(0), flat(7, 102.0), trades, fixings)
        assert found["reason"].to_list()[:5] == [None] * 5
        np.testing.assert_allclose(found["paid"][:5], [40, 8, 2, 12, 0.5], rtol=1e-6)
        assert found["after"].to_list()[:3] == [0, 0, 0]
        change = found["after"] + found["paid"] - found["before"]
        np.testing.assert_allclose(change[:5], found.select(CAUSES).sum_horizontal()[:5], atol=1e-12)
        assert change[4] == pytest.approx(
            25 * (0.031 - 4 * np.expm1(0.03 / 4)) + found["before"][4] * 0.03 / 52, rel=0.02
        )
        assert "fixing that is missing" in found["reason"][5]

    @pytest.mark.parametrize("days", [0, 7])
    def test_a_base_that_defaults_to_the_spot_stays_the_old_one(self, tmp_path, days):
        found = explained(tmp_path, flat(0), flat(days, 104.0), "type,strike,expiry,start\nperformance_call,1,1,0\n")
        assert found["after"][0] == pytest.approx(black_call(1.04, 1.0, 1 - days / 365, 0.2, 0.03), rel=1e-7)

    def test_a_swap_that_began_on_the_first_day_keeps_that_days_rate(self, tmp_path):
        found = explained(tmp_path, flat(0), flat(7), "type,strike,expiry,period\npayer_swap,0.02,2,0.5\n")
        assert found["after"][0] == pytest.approx(found["before"][0] * np.exp(0.03 * 7 / 365), rel=1e-9)

    def test_a_fixing_does_not_outlive_its_period(self, tmp_path):
        trades = (
            "type,strike,start,expiry,period,fixing\n"
            f"payer_swap,0.02,{7 / 365 - 0.2},{7 / 365 + 0.6},0.2,0.1\n"
            f"rate_cap,0.02,{7 / 365 - 0.2},{7 / 365 + 0.6},0.2,0.1\n"
            f"payer_swap,0.02,{3 / 365 - 0.2},{3 / 365 + 0.6},0.2,0.1\n"
        )
        found = explained(tmp_path, flat(0), flat(7), trades)
        carried = found["before"][:2] * np.exp(0.03 * 7 / 365)
        np.testing.assert_allclose((found["after"] + found["paid"])[:2], carried, rtol=1e-9)
        assert "the floating rate of 2026-03-19 is missing" in found["reason"][2]

    def test_where_nothing_is_random_a_trade_earns_its_carry(self, tmp_path):
        """Each has the same dates and the same base on both days."""

        def level(days):
            return 100 * np.exp(0.03 * days / 365)

        trades = (
            "type,strike,start,expiry,period,target,notional\n"
            "tarf_buy,90,,2026-05-18,1M,500,1\n"
            "tarf_buy,90,2026-03-16,2026-05-18,1M,500,1\n"
            "zc_swap,0.02,2026-04-16,2027-04-16,,,1000\n"
            f"yoy_swap,0.02,,{1 + 7 / 365},1,,1000\n"
        )
        fixings = "date,fixing\n" + "".join(f"{DAY + datetime.timedelta(days)},{level(days)}\n" for days in range(7))
        found = explained(tmp_path, flat(0, vol=1e-4), flat(7, level(7), vol=1e-4), trades, fixings)
        carried = found["before"] * np.exp(0.03 * 7 / 365)
        np.testing.assert_allclose(found["after"] + found["paid"], carried, atol=0.01)
        assert found["paid"][0] > 10

    def test_the_first_days_risk_predicts_the_second(self, tmp_path):
        jp.save_model(dataclasses.replace(START, valuation_date=DAY), tmp_path / "start.toml")
        (tmp_path / "trades.csv").write_text("id,type,strike,expiry\na,call,103,2026-12-16\nb,put,90,2027-06-16\n")

        def run(*words):
            result = CliRunner().invoke(build(), [str(word) for word in words])
            assert result.exit_code == 0, result.output

        second = jp.with_parameters(truth(0), {"spot": 100.2, "volatility.v0": 0.032, "volatility.theta": 0.051})
        for name, start, model, extra in [
            ("one", "start.toml", truth(0), []),
            ("two", "one/model.toml", second, ["--date", "2026-03-17", "--spot", "100.2"]),
        ]:
            quotes = surface(truth(0)).to_frame().select("expiry", "strike")
            vols = jp.implied_vol(model, jp.European(strike=quotes["strike"], expiry=quotes["expiry"]))
            quotes.with_columns(iv=np.asarray(vols)).write_csv(tmp_path / "quotes.csv")
            files = [tmp_path / start, tmp_path / "quotes.csv", "-o", tmp_path / name]
            run("calibrate", *files, "--risk", tmp_path / "trades.csv", *extra)
        run("explain", tmp_path / "one", tmp_path / "two", tmp_path / "trades.csv", "-o", tmp_path / "moves.csv")
        found = pl.read_csv(tmp_path / "moves.csv")
        assert (found["volatility"] > 0.05).all()
        assert (found["unexplained"].abs() < 0.03 * found["volatility"]).all()
