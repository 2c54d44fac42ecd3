"""Models of several assets: their files, `join`, and the prices and Greeks of trades that name their indices."""

import dataclasses
import datetime

import jax
import numpy as np
import polars as pl
import pytest
import QuantLib as ql
from support import (
    BLACK,
    HESTON,
    HYBRID,
    assert_close,
    assert_price,
    assert_within_errors,
    output,
    reference,
    run,
    write,
)

import calibration
import jaxpricer as jp
from jaxpricer.files import load_trades
from jaxpricer.files.model_file import from_document
from jaxpricer.files.tables import Reading

CASES = reference("cross-asset")
LOGNORMAL, _, STULZ = (from_document(case["model"]) for case in CASES)
RAINBOWS = jp.WorstOf, jp.BestOf, jp.Basket, jp.Spread
FX = dataclasses.replace(HYBRID, spot=0.9, domestic=jp.Rates(rate=0.01), foreign=HYBRID.domestic, correlation={})


def price_file(tmp_path, model, text, *options, command="price"):
    return run(command, write(tmp_path / "m.toml", model), write(tmp_path / "t.csv", text), *options)


@pytest.mark.parametrize(
    "case", [CASES[0], pytest.param(CASES[1], marks=pytest.mark.slow), CASES[2]], ids=lambda case: case["name"]
)
def test_reference_case(case, tmp_path):
    trades = pl.DataFrame(case["trades"], infer_schema_length=None)
    found = output(price_file(tmp_path, from_document(case["model"]), trades.write_csv()))
    assert (abs(found["price"] - found["input_price"]) <= found["tolerance"]).all()
    assert "simulation" not in found["engine"]


def test_options_on_two_are_quantlibs_and_keep_parity():
    today = ql.Settings.instance().evaluationDate  # which other tests rely on, so it is left as it is
    days = ql.Actual365Fixed()
    curves = [ql.YieldTermStructureHandle(ql.FlatForward(today, rate, days)) for rate in (0.0, 0.05)]
    processes = [
        ql.BlackScholesMertonProcess(
            ql.makeQuoteHandle(spot),
            *curves,
            ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), vol, days)),
        )
        for spot, vol in ((100.0, 0.11), (105.0, 0.16))
    ]
    terms = {"strike": np.array([80.0, 130.0]), "expiry": 2.0, "is_call": np.array([[True], [False]])}
    worst, best, basket, spread = (jp.price(STULZ, jp.on_assets(kind(**terms), "A B")) for kind in RAINBOWS)
    for found, payoff in (worst, ql.MinBasketPayoff), (best, ql.MaxBasketPayoff):
        option = ql.BasketOption(payoff(ql.PlainVanillaPayoff(ql.Option.Call, 130.0)), ql.EuropeanExercise(today + 730))
        option.setPricingEngine(ql.StulzEngine(*processes, 0.63))
        assert_close(found[0, 1], option.NPV(), atol=1e-6)
    for found, forward in (worst + best, 205.0 - terms["strike"] * np.exp(-0.1)), (basket, 205.0), (spread, -5.0):
        assert_close(found[0] - found[1], forward - terms["strike"] * np.exp(-0.1), atol=1e-9)
    assert_close(jp.price(STULZ, jp.on_assets(jp.Basket(**terms), "A B", weights=[1, -1])), spread, atol=1e-9)


@pytest.mark.parametrize(
    "trade",
    [
        jp.on_assets(jp.European(strike=110.0, expiry=10.0), "US", currency="EUR"),
        jp.on_assets(jp.WorstOf(strike=90.0, expiry=4.0), "US EU", currency="USD"),
    ],
)
@pytest.mark.slow
def test_greeks_in_every_spot_parameter_and_correlation_match_bumps(trade):
    greeks = jp.greeks(LOGNORMAL, trade)
    traced = jp.parameters(jax.jit(jax.grad(lambda model: jp.price(model, trade)))(LOGNORMAL))
    for name, value in jp.parameters(LOGNORMAL).items():
        up, down = (jp.price(jp.with_parameters(LOGNORMAL, {name: value + h}), trade) for h in (1e-6, -1e-6))
        assert_close([greeks.parameters[name], traced[name]], (up - down) / 2e-6, rtol=1e-6, atol=1e-6, err_msg=name)
    assert np.isnan(greeks.delta) == (len(trade.placement.underlying) > 1)


@pytest.mark.slow
@pytest.mark.parametrize("currency", ["EUR", "USD"])
def test_each_index_is_its_own_hybrid_whichever_way_the_fx_rate_is_quoted(currency):
    """Under the other currency's bank account, so that the quanto drifts and the jumps' own measure are in play."""
    fx = dataclasses.replace(FX, jumps=jp.Jumps(intensity=0.5, mean=-0.2, stdev=0.1), correlation={"index.f1": 0.3})
    stock = dataclasses.replace(HYBRID, dividends=jp.Dividends(times=[1.0], cash=[4.0]))
    pairs = {"US.USDEUR": 0.5, "US_vol.USDEUR": -0.4}
    model = jp.join({"USDEUR:EUR:USD": fx, "US:USD": stock}, pairs, currency=currency, complete=True)
    paths = jp.simulate(model, [4.0], jp.MonteCarlo(paths=200_000, steps=16))
    level, rate = (np.asarray(paths.indices[name]) for name in ("US", "USDEUR"))
    in_euros = np.asarray(paths.deflator) * (1 if currency == "EUR" else 0.9 / rate)
    for own, index, deflator in (fx, rate, in_euros), (stock, level, in_euros * rate / 0.9):
        strikes = own.spot * np.array([0.0, 0.8, 1.3])
        expected = jp.price(own, jp.European(strike=strikes, expiry=4.0), tolerance=1e-4)
        assert_within_errors(*paths.estimate(deflator * np.maximum(index - strikes, 0)), expected, cap=0.004 * own.spot)


@pytest.mark.slow
def test_simulated_quantos_and_worst_ofs_have_the_exact_prices_and_greeks():
    worst = jp.on_assets(jp.WorstOf(strike=90.0, expiry=4.0), "US EU", currency="USD")
    exact = jp.greeks(LOGNORMAL, worst)
    found, errors = jp.greeks_with_errors(LOGNORMAL, worst, "mc")
    assert_within_errors(found.price, errors.price, exact.price, cap=0.02)
    for name, value in exact.parameters.items():
        cap = 0.01 * abs(value) + 2e-3 * exact.price / max(abs(jp.parameters(LOGNORMAL)[name]), 0.01)
        assert_within_errors(found.parameters[name], errors.parameters[name], value, cap, allowance=1e-9)
    # A note that is never called is a bond less a put on the worst.
    note = jp.Autocallable(strike=90.0, expiry=4.0, period=4.0, upper=1e6, coupon=0.0, lower=90.0)
    put = jp.price(LOGNORMAL, jp.on_assets(jp.WorstOf(strike=90.0, expiry=4.0, is_call=False), "US EU", currency="USD"))
    assert_price(
        jp.evaluate(LOGNORMAL, jp.on_assets(note, "US EU", currency="USD")), 0.95 * np.exp(-0.16) - put / 90, cap=3e-4
    )
    quanto = jp.on_assets(jp.European(strike=110.0, expiry=10.0), "US", currency="EUR")
    assert_price(jp.evaluate(LOGNORMAL, quanto, "mc"), 45.154112, cap=0.05)
    bermudan = jp.on_assets(jp.Bermudan(strike=110.0, expiry=10.0, period=10.0), "US", currency="EUR")
    assert_price(jp.evaluate(LOGNORMAL, bermudan), 45.154112, cap=0.15)


def test_trades_in_one_currency_are_converted_and_their_greeks_renamed():
    model = jp.join({"USDEUR:EUR:USD": FX, "US:USD": HYBRID})
    swaption = jp.Swaption(strike=0.03, expiry=2.0, tenor=3.0)
    found, own = jp.greeks(model, jp.on_assets(swaption, currency="USD")), jp.greeks(HYBRID.domestic, swaption)
    assert_close(
        [found.price, found.parameters["USD_1.sigma"]],
        0.9 * np.array([own.price, own.parameters["d1.sigma"]]),
        rtol=1e-12,
    )
    assert_close(found.parameters["indices.USDEUR.spot"], own.price, rtol=1e-12)
    assert found.parameters["indices.US.spot"] == 0


def test_a_joined_model_keeps_each_fit_through_its_file(tmp_path):
    today = datetime.date(2026, 1, 5)
    conventions = jp.Conventions(foreign=jp.SwapConventions(calendar="USD"), fx=jp.FxConventions(calendar="USD"))
    leverage = jp.Leverage(until=[1.0], levels=[[0.8, 1.0]] * 2, values=[[1.1, 0.9]] * 2)
    fx = dataclasses.replace(FX, valuation_date=today, conventions=conventions, leverage=leverage)
    skew = dataclasses.replace(HYBRID.volatility, rho=jp.Piecewise(until=[1.0], values=[-0.7, -0.2]))
    stock = dataclasses.replace(
        HYBRID, valuation_date=today, volatility=skew, conventions=jp.Conventions(domestic=conventions.foreign)
    )
    write(tmp_path / "pairs.csv", ",US,USDEUR\nUS,1,0.75\nUSDEUR,0.75,1\n")
    files = f"USDEUR:EUR:USD={write(tmp_path / 'fx.toml', fx)}", f"US:USD={write(tmp_path / 'us.toml', stock)}"
    command = "join", *files, "--correlations", tmp_path / "pairs.csv", "-o", tmp_path / "all.toml"
    refused = run(*command)
    assert refused.exit_code == 2
    assert "USDEUR.US = 0.75" in refused.stderr
    assert "--complete" in refused.stderr
    assert run(*command, "--complete").exit_code == 0
    model = jp.load_model(tmp_path / "all.toml")
    assert (model.hybrid("USDEUR"), model.hybrid("US"), model.correlation["US.USDEUR"]) == (fx, stock, 0.75)
    assert np.linalg.eigvalsh(model.correlation_matrices()).min() > 0


@pytest.mark.parametrize(
    ("models", "pairs", "message"),
    [
        ({"A:USD": HYBRID, "B:USD": HESTON}, {}, "disagree on the rates USD: only one has USD_1.mean_reversion"),
        ({"A:USD": BLACK, "B:USD": jp.with_parameters(BLACK, {"domestic.rate": 0.031})}, {}, "is 0.03 and 0.031"),
        (
            {"A:USD": BLACK, "B:USD": dataclasses.replace(BLACK, valuation_date=datetime.date(2026, 1, 1))},
            {},
            "valuation_date",
        ),
        ({"A:USD": HYBRID}, {"A_vol.USD_1": 0.2}, "was fitted with 0;"),
        ({"A:USD": BLACK, "B:EUR": BLACK}, {}, "no FX rate links that to USD"),
        ({"A:EUR:USD": FX, "B:EUR:USD": FX, "C:USD": HYBRID}, {}, "the others give already"),
        ({"A:USD": HESTON}, {"A.A_vol": 0.2}, "the volatility's rho"),
        (
            dict.fromkeys(["A:X", "B:X", "C:X", "D:X"], BLACK),
            {"A.B": 0.9, "B.C": 0.9, "A.C": -0.5, "A.D": 0.1},
            r": A.B = 0.9, A.C = -0.5, B.C = 0.9 cannot hold together, whatever",
        ),
    ],
)
def test_join_refuses_with_the_cause(models, pairs, message):
    with pytest.raises(jp.InputError, match=message):
        jp.join(models, pairs, complete=True)


def test_a_table_without_correlations_is_refused(tmp_path):
    pairs = write(tmp_path / "pairs.csv", "first,second,correlation\nA,USD_1,\n")
    found = run(
        "join", f"A:USD={write(tmp_path / 'a.toml', BLACK)}", "--correlations", pairs, "-o", tmp_path / "m.toml"
    )
    assert (found.exit_code, "gives no correlation" in found.stderr) == (2, True)


def test_a_model_of_one_index_says_that_a_book_names_several(tmp_path):
    header = "type,strike,expiry,underlying,currency\n"
    mixed = price_file(tmp_path, BLACK, header + "call,90,1,US,USD\ncall,90,1,EU,EUR")
    assert "'underlying' has both 'US' and 'EU'" in mixed.stderr
    assert "'currency' has both 'USD' and 'EUR'" in mixed.stderr
    assert "has both" not in price_file(tmp_path, BLACK, header + "call,90,1,US,USD\ncall,90,1,us,").stderr
    note = "type,underlying,strike,expiry,period,upper,coupon\nautocall,A B,100,1,0.5,100,0.1"
    booked = load_trades(write(tmp_path / "t.csv", note), BLACK, Reading())
    assert "'underlying' lists several for one trade" in booked.notices[0]


def test_rows_that_cannot_be_placed_say_why(tmp_path):
    rows = {
        "call,90,1,XX,,": "must be among",
        "call,90,1,US EU,EUR,": "must name 1 of",
        "basket_call,90,1,US EU,,": "must be given, since",
        "call,90,1,US,yield,": "no FX rate for yield",
        "call,90,1,US,,2": "on one index",
        "worst_of_call,90,1,US EU,EUR,1 -1": "above 0",
        "spread_call,90,1,US EU,EUR,1": "2 numbers",
    }
    found = price_file(tmp_path, LOGNORMAL, "\n".join(["type,strike,expiry,underlying,currency,weights", *rows]))
    assert found.exit_code == 1
    for reason, words in zip(output(found)["reason"], rows.values(), strict=True):
        assert words in reason
    assert "needs a model of several" in price_file(tmp_path, BLACK, "type,strike,expiry\nbasket_call,90,1").stderr


@pytest.mark.slow
def test_a_seasoned_worst_of_note_reads_each_indexs_fixings(tmp_path):
    trades = (
        "type,underlying,weights,strike,start,expiry,period,upper,coupon\nautocall,A B,0.01 0.01,1,-0.75,0.25,0.5,1,0.1"
    )
    for worst, price in (0.99, 1.05 * np.exp(-0.0125)), (1.01, 0.0):
        fixings = write(tmp_path / "f.csv", f"time,A,B\n-0.75,100,100\n-0.25,120,{100 * worst}\n")
        assert_close(output(price_file(tmp_path, STULZ, trades, "--fixings", fixings))["price"], price, atol=1e-9)


def test_a_batch_takes_scenarios_by_the_models_own_names(tmp_path):
    trades = write(tmp_path / "t.csv", "type,strike,expiry,underlying\nworst_of_call,98,0.5,a b\n")
    scenarios = write(tmp_path / "s.csv", "indices.A.spot:factor,correlation.B.A,rates.USD:shift\n1.1,0.2,0.01\n")
    moved = jp.with_parameters(STULZ, {"indices.A.spot": 110.0, "correlation.A.B": 0.2, "rates.USD.rate": 0.06})
    expected = jp.price(moved, jp.on_assets(jp.WorstOf(strike=98.0, expiry=0.5), "A B"))
    assert_close(
        jp.run_batch(STULZ, trades, tmp_path / "out", scenarios=scenarios).totals["price"], expected, rtol=1e-12
    )


def test_what_takes_one_index_says_so():
    quotes = calibration.Quotes(expiry=1.0, strike=100.0, vol=0.2)
    calls = [
        lambda: jp.roll(STULZ, spot=1.0),
        lambda: jp.density(STULZ, 100.0, 1.0),
        lambda: jp.fair_rate(STULZ, jp.ZeroCouponSwap(strike=0.0, expiry=1.0)),
        lambda: jp.on_dates(STULZ, jp.Asian, strike=1.0, expiry=1.0, period=0.5),
        lambda: calibration.calibrate(STULZ, quotes),
        lambda: calibration.build_curves(STULZ, "curves.csv"),
    ]
    for call in calls:
        with pytest.raises(jp.InputError, match="takes a model of one index"):
            call()
