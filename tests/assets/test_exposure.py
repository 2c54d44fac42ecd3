"""Exposures against the options that they are, against nested prices, and against bumps."""

import dataclasses

import jax
import numpy as np
import polars as pl
import pytest
from scipy.stats import norm
from support import HESTON, assert_close, assert_within_errors, reference, run, write

import calibration
import jaxpricer as jp
from jaxpricer.counterparty import parts, portfolio
from jaxpricer.files.model_file import from_document

MODEL = from_document(reference("cross-asset")[0]["model"])
TIMES = np.array([2.0, 5.0, 8.0])
on = jp.on_assets


def column(found, name, netting_set):
    own = found.profile.filter(netting_set=netting_set)
    return own[name].to_numpy(), own[f"{name}_error"].to_numpy()


def assert_profile(found, name, netting_set, expected, cap, allowance=0.0):
    """`cap` and `allowance` are shares of the largest value."""
    size = np.max(expected)
    assert_within_errors(*column(found, name, netting_set), np.asarray(expected), cap * size, allowance * size + 1e-12)


@pytest.mark.slow
def test_swaps_and_forwards_are_swaptions_and_options_and_a_long_option_is_its_price():
    call = on(jp.European(strike=110.0, expiry=10.0), "US", currency="EUR")
    book = {
        "swap": on(jp.InterestRateSwap(strike=0.04, expiry=10.0), currency="USD"),
        "forward": on(jp.Forward(strike=100.0, expiry=8.0 + 1e-5), "US"),
        "last coupon": jp.InterestRateSwap(strike=0.02, start=4.5, expiry=5.5),
        "quanto": call,
        "swaption": jp.Swaption(strike=0.02, expiry=4.0, tenor=6.0),
        "straddle": jp.Swaption(strike=0.02, expiry=4.0, tenor=6.0, is_payer=[True, False]),
        "cap": jp.RateCap(strike=0.02, start=1.5, expiry=9.5),
    }
    found = jp.exposure(MODEL, book, TIMES)
    assert found.ok
    for name, is_long in ("epe", True), ("ene", False):
        swaptions = on(jp.Swaption(strike=0.04, expiry=TIMES, tenor=10 - TIMES, is_payer=is_long), currency="USD")
        assert_profile(found, name, "swap", jp.price(MODEL, swaptions), cap=0.006)
        option = jp.price(MODEL, on(jp.European(strike=100.0, expiry=8.0, is_call=is_long), "US"))
        assert_within_errors(*(each[-1] for each in column(found, name, "forward")), option, cap=0.01 * option)
        caplet = jp.price(MODEL, jp.RateCap(strike=0.02, start=4.5, expiry=5.5, is_cap=is_long))
        assert_within_errors(*(each[1] for each in column(found, name, "last coupon")), caplet, cap=0.01 * caplet)
    assert_profile(found, "epe", "quanto", np.full(3, 45.154112), cap=0.01)
    assert not column(found, "ene", "quanto")[0].any()
    caps = jp.price(MODEL, jp.RateCap(strike=0.02, start=TIMES - 0.5, expiry=9.5))
    assert_profile(found, "epe", "cap", caps, cap=0.005)
    # After its expiry a swaption is its swap on the paths that exercised, and so may be a liability.
    assert column(found, "ene", "swaption")[0][0] == 0 < column(found, "ene", "swaption")[0][1]
    straddle = jp.price(MODEL, book["straddle"]).sum()
    assert_within_errors(*(each[0] for each in column(found, "epe", "straddle")), straddle, cap=0.005 * straddle)
    assert_close(found.trades["price"][0], jp.price(MODEL, book["swap"]), atol=1e-12)


@pytest.mark.slow
def test_a_heston_calls_pfe_is_that_of_nested_fourier_prices():
    found = jp.exposure(HESTON, {"call": jp.European(strike=110.0, expiry=3.0)}, [1.0, 2.5])
    paths = jp.simulate(HESTON, [1.0, 2.5], jp.MonteCarlo(paths=400_000))
    expected = []
    for step, years in enumerate([2.0, 0.5]):
        spots, vols = np.asarray(paths.index[:, step]), np.asarray(paths.volatility[:, step])
        nodes = np.linspace(0, vols.max(), 25)
        strikes = np.geomspace(110 / spots.max(), 110 / spots.min(), 400)
        models = [jp.with_parameters(HESTON, {"spot": 1.0, "volatility.v0": vol**2}) for vol in nodes]
        table = np.array([jp.price(model, jp.European(strike=strikes, expiry=years)) for model in models])
        places = np.interp(vols, nodes, np.arange(25)), np.interp(110 / spots, strikes, np.arange(400))
        expected.append(np.quantile(spots * np.asarray(jax.scipy.ndimage.map_coordinates(table, places, 1)), 0.95))
    assert_profile(found, "pfe", "call", expected, cap=0.02)
    assert_close(column(found, "pfe", "call")[0], expected, rtol=0.025)


@pytest.mark.slow
def test_knock_outs_exercises_and_targets_are_remembered():
    barrier = {"strike": 100.0, "expiry": 3.0, "lower": 85.0}
    book = {
        "out": jp.Barrier(**barrier),
        "in and out less a call": [
            jp.Barrier(**barrier, knocks_in=[False, True]),
            jp.European(strike=100.0, expiry=3.0, notional=-1.0),
        ],
        "rebate": jp.Barrier(**barrier | {"strike": 1e5}, rebate=1.0),
        "american": jp.American(strike=125.0, expiry=3.0, is_call=False),
        "note": jp.Autocallable(strike=100.0, expiry=3.0, period=1.0, upper=100.0, coupon=0.0),
        "asian": jp.Asian(strike=100.0, expiry=3.0, period=0.25),
        "inflation": [
            jp.YearOnYearCap(strike=0.02, expiry=3.0),
            jp.LimitedPriceIndexSwap(strike=0.0, expiry=3.0, floor=0.0, cap=0.05),
        ],
    }
    model = jp.Hybrid(spot=100.0, volatility=jp.Constant(sigma=0.2), domestic=jp.Rates(rate=0.05))
    found = jp.exposure(model, book, [0.0, 1.0, 2.5])
    assert found.ok
    out = float(jp.price(model, book["out"]))
    assert_profile(found, "epe", "out", np.full(3, out), cap=0.015)
    assert (column(found, "epe", "in and out less a call")[0] < 0.05 * out).all()
    # A rebate is paid at the hit, so what is left of it is that of a longer trade less that of a shorter.
    rebates = np.asarray(jp.price(model, dataclasses.replace(book["rebate"], expiry=[1e-9, 1.0, 2.5, 3.0])))
    assert_profile(found, "epe", "rebate", rebates[-1] - rebates[:-1], cap=0.015)
    running = norm.cdf(-0.03 / 0.2)
    assert running * np.exp(-0.15) < column(found, "epe", "note")[0][1] < running * np.exp(-0.1)
    american = column(found, "epe", "american")[0]
    assert american[2] < american[1] < 0.6 * float(jp.price(model, book["american"]))


@pytest.mark.slow
def test_errors_count_the_misfit_of_a_hedged_book_and_a_digital_stays_under_its_payment():
    model = jp.Hybrid(spot=100.0, volatility=jp.Constant(sigma=0.2), domestic=jp.Rates(rate=0.03))
    terms = {"strike": 106.0, "expiry": 2.0}
    book = {
        "parity": [jp.European(**terms, is_call=[True, False], notional=[1.0, -1.0]), jp.Forward(**terms, notional=-1)],
        "digital": jp.Digital(**terms),
    }
    times = np.array([1.0, 1.8, 1.98])
    found = jp.exposure(model, book, times)
    for name, cap in ("epe", 0.05), ("ene", 0.05), ("pfe", 0.2):
        assert_within_errors(*column(found, name, "parity"), np.zeros(3), cap=cap)
    left = 2.0 - times
    log_moneyness = np.log(100 / 106) + 0.01 * 2.0 + 0.2 * np.sqrt(times) * norm.ppf(0.95)
    digital = np.exp(-0.03 * left) * norm.cdf(log_moneyness / (0.2 * np.sqrt(left)))
    assert_profile(found, "pfe", "digital", digital, cap=0.04)
    assert (column(found, "pfe", "digital")[0] <= np.exp(-0.03 * left) + 1e-5).all()


@pytest.mark.slow
def test_a_bermudan_swaption_becomes_its_swap():
    """So far in the money that it is exercised at once, after which its exposure is the swap's."""
    book = {
        "option": jp.BermudanSwaption(strike=-0.05, expiry=1.0, tenor=8.0),
        "swap": jp.InterestRateSwap(strike=-0.05, start=1.0, expiry=9.0),
        "at the money": jp.BermudanSwaption(strike=0.02, expiry=1.0, tenor=8.0),
    }
    found = jp.exposure(MODEL, book, [1.5, 5.25])
    assert_close(column(found, "epe", "option")[0], column(found, "epe", "swap")[0], rtol=1e-4)
    assert found.ok
    assert found.trades["priced_by"].to_list() == ["grid", "curves", "grid"]


@pytest.mark.slow
def test_collateral_and_cva_of_a_forward_are_those_of_black_and_scholes():
    model = jp.Hybrid(spot=100.0, volatility=jp.Constant(sigma=0.2), domestic=jp.Rates(rate=0.0))
    hazard = jp.Piecewise(until=[1.0], values=[0.01, 0.05])
    sets = {
        "bare": jp.NettingSet(hazard=hazard, recovery=0.3, own_hazard=0.02),
        "lagged": jp.NettingSet(hazard=0.02, threshold=0.0, margin_period=0.04),
        "capped": jp.NettingSet(threshold=10.0),
    }
    found = jp.exposure(
        model, dict.fromkeys(sets, jp.Forward(strike=100.0, expiry=4.0, notional=[3.0, -2.0])), [1.0, 3.0], sets
    )

    def call(strike, years):
        return np.asarray(jp.black_price(forward=100.0, strike=strike, expiry=years, vol=0.2))

    assert_profile(found, "epe", "lagged", call(100.0, np.full(2, 0.04)), cap=0.02)
    assert_profile(
        found, "epe", "capped", call(100.0, np.array([1.0, 3.0])) - call(110.0, np.array([1.0, 3.0])), cap=0.01
    )
    times = (np.arange(4000) + 0.5) / 1000
    rates = np.where(times < 1, 0.01, 0.05)
    cva = 0.7 * (call(100.0, times) * rates * np.exp(-np.cumsum(rates) / 1000)).sum() / 1000
    dva = 0.6 * (call(100.0, times) * 0.02 * np.exp(-0.02 * times)).sum() / 1000
    bare = found.adjustments.row(0, named=True)
    assert_within_errors(
        [bare["cva"], bare["dva"]],
        [bare["cva_error"], bare["dva_error"]],
        np.array([cva, dva]),
        cap=0.005 * cva,
        scores=3,
    )
    assert_close(found.trades["cva"][:4], np.outer(found.adjustments["cva"][:2], [3.0, -2.0]).ravel(), rtol=1e-4)


@pytest.mark.slow
def test_sensitivities_match_bumps_and_reach_the_quotes():
    quotes = calibration.Quotes(expiry=[2.0, 6.0], strike=100.0, vol=[0.21, 0.23])
    swaptions = calibration.Quotes(
        type="payer_swaption", expiry=[2.0], tenor=5.0, strike=0.04, vol=[0.01], vol_type="normal"
    )

    def fitted(on_rates, on_stock):
        first = calibration.calibrate(MODEL.rates_alone("USD"), on_rates)
        second = calibration.calibrate(dataclasses.replace(MODEL.hybrid("US"), domestic=first.model.domestic), on_stock)
        numbers = {
            "USD_1.sigma": first.parameters["d1.sigma"],
            "indices.US.volatility.sigma": second.parameters["volatility.sigma"],
        }
        return jp.with_parameters(MODEL, numbers), {"US": second, "USD": first}

    book = {
        "bare": [
            on(jp.InterestRateSwap(strike=0.04, expiry=6.0, notional=500.0), currency="USD"),
            on(jp.European(strike=110.0, expiry=6.0), "US", currency="EUR"),
        ],
        "lagged": [
            on(jp.Forward(strike=0.9, expiry=5.0, notional=300.0), "USDEUR"),
            jp.Swaption(strike=0.02, expiry=2.0, tenor=4.0, notional=-300.0),
        ],
    }
    sets = {
        "bare": jp.NettingSet(hazard=0.02, own_hazard=0.01),
        "lagged": jp.NettingSet(hazard=0.03, threshold=5.0, margin_period=0.1),
    }

    def adjustments(model):
        return jp.exposure(model, book, [1.0], sets).adjustments.select("cva", "dva").sum().to_numpy()[0]

    model, fits = fitted(swaptions, quotes)
    found = jp.exposure(model, book, [1.0], sets, sensitivities=True).sensitivities
    steps = {
        "indices.USDEUR.spot": 0.005,
        "indices.US.volatility.sigma": 0.002,
        "EUR_1.sigma": 5e-4,
        "rates.USD.rate": 1.5e-3,
        "correlation.US.USDEUR": 0.15,
    }
    for name, step in steps.items():
        up, down = (
            adjustments(jp.with_parameters(model, {name: jp.parameters(model)[name] + h})) for h in (step, -step)
        )
        expected = (up - down) / (2 * step)
        own = found.filter(parameter=name)
        assert_within_errors(
            own.select("cva", "dva").row(0),
            own.select("cva_error", "dva_error").row(0),
            expected,
            cap=0.06 * abs(expected).max(),
        )
    risk = calibration.exposure_risk(model, found, fits)
    up, down = (fitted(dataclasses.replace(swaptions, vol=swaptions.vol + h), quotes)[0] for h in (1e-4, -1e-4))
    moves = [(jp.parameters(up)[name] - jp.parameters(down)[name]) / 2 for name in found["parameter"]]
    assert_close(risk.filter(fit="USD")["cva"], found["cva"].to_numpy() @ moves, rtol=1e-3)


@pytest.mark.slow
def test_the_command_resumes_and_fails_a_trade_that_strays(tmp_path, monkeypatch):
    trades = write(tmp_path / "t.csv", "netting_set,type,strike,expiry,underlying,currency\n=A,call,110,10,US,EUR\n")
    command = "exposure", write(tmp_path / "m.toml", MODEL), trades, "--times", "2,5,8", "--paths", 32768, "-o"
    assert run(*command, tmp_path / "whole").exit_code == 0
    outcome = parts.Job.outcome
    done = []

    def dying(job, numbers):
        done.append(numbers[0])
        if len(done) == 2:
            raise jp.InputError("killed")
        return outcome(job, numbers)

    monkeypatch.setattr(parts.Job, "outcome", dying)
    assert run(*command, tmp_path / "out").exit_code == 2
    assert "other inputs" in run(*command, tmp_path / "out", "--seed", 1).stderr
    assert run(*command, tmp_path / "out").exit_code == 0
    assert done == [0, 16, 16]
    assert (tmp_path / "out/exposure.csv").read_text() == (tmp_path / "whole/exposure.csv").read_text()
    assert pl.read_csv(tmp_path / "out/exposure.csv")["netting_set"][0] == "'=A"
    true_prices = portfolio.Portfolio.true_prices
    monkeypatch.setattr(
        portfolio.Portfolio, "true_prices", lambda *given: (own := true_prices(*given))._replace(price=1.06 * own.price)
    )
    assert run(*command, tmp_path / "out", "--seed", 1).exit_code == 1
    assert pl.read_csv(tmp_path / "out/trade_checks.csv")["status"][0] == "inaccurate"


@pytest.mark.parametrize(
    ("row", "options", "message"),
    [
        ("a,call,100,1,XX", (), "line 2, column 'underlying'"),
        (",call,100,1,US", (), "must name the trade's netting set"),
        ("a,call,100,1,US", ("--hazard", 2), "hazard is 2"),
        ("a,call,100,1,US", ("--margin-period", "2W"), "needs a threshold"),
        ("a,call,100,1,US", ("--sensitivities",), "need a hazard rate"),
        ("a,call,100,1,US", ("--times", "-1"), "times"),
        ("a,call,100,1,US", ("--times", "2030-01-15"), "needs the model's valuation_date"),
        ("a,call,100,1,US", ("--seed", 2**63), "must fit in 64 bits"),
        ("a,call,100,1,US", ("--netting", "netting_set,rating\na,AA"), "gives no terms"),
        ("a,call,100,1,US", ("--netting", "netting_set,hazard\nb,1%"), "'a', but no terms"),
        (
            "a,call,100,1,US",
            ("--netting", "netting_set,hazard\na,1%\na,2%"),
            "line 2, column 'hazard': hazard has several",
        ),
    ],
)
def test_bad_input_gets_one_message(tmp_path, row, options, message):
    trades = write(tmp_path / "t.csv", f"netting_set,type,strike,expiry,underlying\n{row}\n")
    options = [write(tmp_path / "n.csv", each) if "\n" in str(each) else each for each in options]
    result = run("exposure", write(tmp_path / "m.toml", MODEL), trades, *options, "-o", tmp_path / "out")
    assert (result.exit_code, (tmp_path / "out").exists()) == (2, False)
    assert message in result.stderr


@pytest.mark.slow
def test_a_fits_folder_gives_the_same_quote_risk_as_the_fit(tmp_path):
    start = write(tmp_path / "start.toml", MODEL.hybrid("US"))
    quotes = write(tmp_path / "q.csv", "expiry,strike,iv\n2,100,21%\n6,100,23%\n")
    assert run("calibrate", start, quotes, "--jacobian", "-o", tmp_path / "fit").exit_code == 0
    fit = calibration.calibrate(MODEL.hybrid("US"), calibration.load_quotes(quotes, MODEL.hybrid("US")))
    model = jp.join({"US:USD": jp.load_model(tmp_path / "fit/model.toml")})
    slopes = pl.read_csv(write(tmp_path / "sensitivities.csv", "parameter,cva\nindices.US.volatility.sigma,7\n"))
    assert run("exposure-risk", write(tmp_path / "m.toml", model), tmp_path, f"US={tmp_path / 'fit'}").exit_code == 0
    expected = calibration.exposure_risk(model, slopes, {"US": fit})["cva"]
    assert_close(pl.read_csv(tmp_path / "quote_risk.csv")["cva"], expected, rtol=1e-6)
    assert_close(expected.sum(), 0.07, rtol=0.05)
    other = run("exposure-risk", write(tmp_path / "m.toml", MODEL), tmp_path, f"US={tmp_path / 'fit'}")
    assert "has another volatility.sigma" in other.stderr
