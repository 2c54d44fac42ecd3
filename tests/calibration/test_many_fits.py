"""Many surfaces at once, a fit as a JAX function, the roll, and what fits say and show. The quotes are synthetic."""

import dataclasses
import datetime
import json

import jax
import numpy as np
import polars as pl
import pytest
from heston_days import DAY, NAMES, START, surface, truth
from typer.testing import CliRunner

import calibration
import jaxpricer as jp
from calibration.daily import many
from jaxpricer.cli.main import build
from jaxpricer.core import InputError

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def history(tmp_path_factory):
    """Five ragged days, the latest first. The third has an unreadable quote."""
    lines = ["date,spot,expiry,strike,iv"]
    for number in reversed(range(5)):
        day = DAY + datetime.timedelta(number)
        quotes = surface(truth(number), (91, 182, 365, 730, 900)[: 4 + number % 2], 6 + number)
        for expiry, strike, vol in zip(quotes.expiry, quotes.strike, quotes.vol, strict=True):
            ends = "soon" if number == 2 else day + datetime.timedelta(round(365 * expiry))
            lines.append(f"{day},{100 + 3 * number},{ends},{strike:.12f},{vol:.12f}")
    path = tmp_path_factory.mktemp("history") / "quotes.csv"
    path.write_text("\n".join(lines) + "\n")
    return path


def check_history(fits):
    assert fits["date"].to_list() == [str(DAY + datetime.timedelta(number)) for number in range(5)]
    assert fits["status"].to_list() == ["ok", "ok", "invalid_quotes", "ok", "ok"]
    assert "'soon'" in fits["reason"][2] and "line" in fits["reason"][2]
    for number in (0, 1, 3, 4):
        expected = [jp.parameters(truth(number))[name] for name in NAMES]
        np.testing.assert_allclose(fits.select(NAMES).row(number), expected, rtol=2e-3)


class TestManySurfaces:
    def test_the_command_recovers_each_day_and_names_the_bad_one(self, history, tmp_path):
        jp.save_model(START, tmp_path / "start.toml")
        arguments = ["calibrate", str(tmp_path / "start.toml"), str(history), "--by", "date", "-o", str(tmp_path / "f")]
        result = CliRunner().invoke(build(), arguments)
        assert result.exit_code == 1, result.output
        check_history(pl.read_csv(tmp_path / "f" / "fits.csv"))
        assert (tmp_path / "f" / "fits.png").read_bytes().startswith(b"\x89PNG")
        assert "must be constant" in CliRunner().invoke(build(), [*arguments, "--fit", "leverage"]).output

    @pytest.mark.parametrize("chain", [False, True])
    def test_a_killed_run_resumes(self, history, tmp_path, monkeypatch, chain):
        monkeypatch.setattr(many, "_SURFACES_IN_A_PART", 2)

        def kill(text):
            if text.startswith("2 of"):
                raise KeyboardInterrupt

        with pytest.raises(KeyboardInterrupt):
            calibration.calibrate_many(START, history, "date", tmp_path, chain=chain, progress=kill)
        assert not json.loads((tmp_path / "manifest.json").read_text())["complete"]
        told = []
        check_history(calibration.calibrate_many(START, history, "date", tmp_path, chain=chain, progress=told.append))
        assert told[1:] == ["4 of 5 surfaces", "5 of 5 surfaces"]
        with pytest.raises(InputError, match="other inputs"):
            calibration.calibrate_many(START, history, "date", tmp_path, chain=chain, fixed=["volatility.rho"])

    def test_a_chain_is_drawn_towards_the_day_before(self, history):
        kappa = calibration.calibrate_many(START, history, "date", chain=True, pull=200.0)["volatility.kappa"]
        assert kappa[0] == pytest.approx(1.5, rel=2e-3)
        assert abs(kappa[1] - kappa[0]) < 0.05

    def test_a_cluster_gives_the_same(self, history):
        from distributed import LocalCluster

        local = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_port": 0}
        with LocalCluster(n_workers=1, processes=False, memory_limit=0, **local) as cluster:
            check_history(calibration.calibrate_many(START, history, "date", scheduler=cluster.scheduler_address))

    def test_tickers_keep_their_order_and_have_their_own_market(self, tmp_path):
        path = tmp_path / "quotes.csv"
        call = float(jp.black_price(forward=8 * np.exp(0.04), strike=9.0, expiry=1.0, vol=0.35, discount=np.exp(-0.05)))
        rows = [f"Z,8,0.05,0.01,1,9,call,{call}", "A,50,0,0,1,50,call,4", "A,51,0,0,2,50,call,5"]
        path.write_text("\n".join(["ticker,spot,rate,dividend_yield,expiry,strike,type,price", *rows]))
        fits = calibration.calibrate_many(dataclasses.replace(START, volatility=jp.Constant(sigma=0.2)), path, "ticker")
        assert fits["volatility.sigma"][0] == pytest.approx(0.35)
        assert "one spot, but this has 2" in fits["reason"][1]


class TestAsAFunction:
    def test_it_maps_and_its_derivatives_are_those_of_fitting_again(self):
        quotes = surface(truth(0))
        noisy = quotes.vol + 0.002 * np.random.default_rng(0).normal(size=(3, len(quotes)))
        fit = calibration.calibrator(START, quotes, bounds={"volatility.rho": (-0.5, 0.0)})
        found = jax.jit(jax.vmap(fit))(noisy)
        assert found.converged.all()

        def again(vol):
            some = dataclasses.replace(quotes, vol=vol)
            return calibration.calibrate(START, some, bounds={"volatility.rho": (-0.5, 0.0)})

        np.testing.assert_allclose(found.model.volatility.sigma[1], again(noisy[1]).model.volatility.sigma, rtol=1e-3)
        assert found.rmse[1] == pytest.approx(again(noisy[1]).rmse, rel=1e-4)
        slopes = jax.jacrev(lambda vol: fit(vol).parameters)(noisy[0])
        step = 3e-4 * np.random.default_rng(1).normal(size=len(quotes))
        up, down = (fit(noisy[0] + sign * step).parameters for sign in (1, -1))
        for name in NAMES:
            np.testing.assert_allclose(slopes[name] @ step, (up[name] - down[name]) / 2, rtol=0.02, atol=1e-9)
        assert not slopes["volatility.rho"].any()

    def test_the_error_has_its_derivative(self):
        quotes = calibration.Quotes(expiry=[1.0, 2.0], strike=100.0, vol=[0.21, 0.19])
        fit = calibration.calibrator(dataclasses.replace(START, volatility=jp.Constant(sigma=0.3)), quotes)
        np.testing.assert_allclose(jax.grad(lambda vol: fit(vol).rmse)(quotes.vol), [0.5, -0.5], rtol=1e-5)

    def test_tracing_calibrate_names_it(self):
        with pytest.raises(InputError, match="calibrator"):
            jax.vmap(lambda vol: calibration.Quotes(expiry=1.0, strike=100.0, vol=vol))(np.ones(2))


class TestWhatAFitSays:
    def test_it_prints_briefly_and_shows_a_table_and_a_plot(self):
        fit = calibration.calibrate(START, surface(truth(0)))
        trade = jp.European(strike=np.linspace(80, 120, 30), expiry=1.0)
        risks = [calibration.quote_risk(fit, trade), calibration.trade_risk(fit, {"<b>": trade})]
        for shown, rows in [(fit, 28), (fit.quotes, 28), (jp.greeks(fit.model, trade), 30), *((r, 28) for r in risks)]:
            assert len(repr(shown)) < 900
            assert len(shown.to_frame()) == rows
            assert "<table" in shown._repr_html_() and "<b>" not in shown._repr_html_()
        assert "<img" in fit._repr_html_()

    def test_it_names_correlations_left_at_zero_and_rates_that_give_too_much_variance(self):
        rates = jp.Rates(rate=0.02, factors=[jp.Factor(mean_reversion=0.01, sigma=0.012)])
        model = jp.Hybrid(
            spot=1.0, volatility=jp.Constant(sigma=0.1), domestic=rates, foreign=rates, correlation={"index.d1": 0.0}
        )
        quotes = calibration.Quotes(expiry=[10.0, 20.0], strike=1.0, vol=0.07)
        left, *_, cause = calibration.calibrate(model, quotes).notices
        assert "left at 0: index.f1, d1.f1" in left
        assert "The rates alone give" in cause and "correlation.d1.f1" in cause
        still = jp.with_parameters(model, {"volatility.sigma": 0.0})
        short, long = np.asarray(jp.implied_vol(still, jp.European(strike=1.0, expiry=[10.0, 20.0]))) ** 2
        share = float(cause.partition("up to ")[2].partition("%")[0]) / 100
        assert share == pytest.approx((2 * long - short) / 0.07**2, rel=0.01)


class TestRoll:
    def test_knots_dividends_slices_and_pillars_stay_on_their_dates(self):
        model = jp.Hybrid(
            spot=100.0,
            volatility=jp.Constant(sigma=jp.Piecewise(until=[0.1, 1.0], values=[0.3, 0.2, 0.1])),
            domestic=jp.Rates(times=[0.1, 1.0, 3.0], zero_rates=[0.01, 0.02, 0.04]),
            dividends=jp.Dividends(times=[0.2, 0.7], cash=[1.0, 2.0]),
            leverage=jp.Leverage(until=[0.15, 2.0], levels=[[90.0]] * 3, values=[[1.1], [1.2], [1.3]]),
            valuation_date=DAY,
        )
        rolled = jp.roll(model, DAY + datetime.timedelta(73), spot=99.0)
        assert rolled.volatility.sigma.until == pytest.approx([0.8])
        assert rolled.leverage.at([0.0, 1.79, 1.81], 90.0).tolist() == pytest.approx([1.2, 1.2, 1.3])
        assert (rolled.dividends.times.tolist(), rolled.dividends.cash.tolist()) == (pytest.approx([0.5]), [2.0])
        times = np.array([0.3, 2.0, 9.0])
        np.testing.assert_allclose(rolled.discount(times), model.discount(times + 0.2) / model.discount(0.2))
        late = jp.roll(model, "2031-01-01")
        assert (late.dividends, late.volatility, late.spot) == (None, jp.Constant(sigma=0.1), 100.0)

    def test_it_needs_a_day_from_which_to_roll(self):
        with pytest.raises(InputError, match="no valuation_date"):
            jp.roll(START, "2026-03-17")
