"""Curves from quotes, fits to swaptions and caps, and risk through the chain. All quotes are synthetic."""

import dataclasses
import re
import shutil

import numpy as np
import polars as pl
import pytest
import QuantLib as ql
from support import assert_close, run, write

import calibration
import jaxpricer as jp
from jaxpricer.cli import example_files
from jaxpricer.files import load_trades
from jaxpricer.files.tables import Reading

TRUE = jp.Rates(times=[2.0, 30.0], zero_rates=[0.02, 0.035], factors=[jp.Factor(mean_reversion=0.04, sigma=0.009)])
START = dataclasses.replace(TRUE, factors=[jp.Factor(mean_reversion=0.2, sigma=0.003)])
EXPIRY, TENOR = (axis.ravel() for axis in np.meshgrid([1.0, 5.0, 10.0], [2.0, 5.0, 10.0], indexing="ij"))
DESK = example_files("desk")


def annuity_and_rate(rates, expiry, tenor):
    bonds = [np.exp(rates.log_discount(first + np.arange(length + 1))) for first, length in np.broadcast(expiry, tenor)]
    annuity = np.array([own[1:].sum() for own in bonds])
    return annuity, np.array([own[0] - own[-1] for own in bonds]) / annuity


ANNUITY, RATE = annuity_and_rate(TRUE, EXPIRY, TENOR)


def normal_vols(model=TRUE):
    return np.asarray(jp.implied_vol(model, jp.Swaption(strike=RATE, expiry=EXPIRY, tenor=TENOR)))


def swaptions(**fields):
    return calibration.Quotes(
        **{"type": "payer_swaption", "expiry": EXPIRY, "strike": np.nan, "tenor": TENOR, **fields}
    )


@pytest.mark.parametrize("quoted", ["normal", "black", "shifted", "price"])
def test_a_factor_is_recovered_from_each_kind_of_quote(quoted):
    strike = RATE + 0.005
    prices = np.asarray(jp.price(TRUE, jp.Swaption(strike=strike, expiry=EXPIRY, tenor=TENOR)))
    shift = 0.02 * (quoted == "shifted")
    rows = list(zip(strike.tolist(), RATE.tolist(), EXPIRY.tolist(), (prices / ANNUITY).tolist(), strict=True))
    if quoted == "price":
        fields = {"price": prices}
    elif quoted == "normal":
        fields = {"vol": [ql.bachelierBlackFormulaImpliedVol(1, *row) for row in rows], "vol_type": "normal"}
    else:
        vols = [ql.blackFormulaImpliedStdDev(1, k, f, p, 1.0, shift, 0.2, 1e-13) / t**0.5 for k, f, t, p in rows]
        fields = {"vol": vols, "shift": shift}
    fit = calibration.calibrate(START, swaptions(strike=strike, **fields))
    assert fit.converged
    assert_close(list(fit.parameters.values()), [0.04, 0.009], rtol=1e-5)
    assert_close(fit.model_price, prices, rtol=1e-5)


@pytest.mark.slow
def test_caps_fit_the_foreign_side_and_leave_the_rest():
    model = jp.Hybrid(spot=1.0, volatility=jp.Constant(sigma=0.1), domestic=jp.Rates(rate=0.05), foreign=START)
    terms = {"strike": 0.03, "expiry": [2.0, 5.0, 10.0, 20.0], "period": 0.5}
    vols = jp.implied_vol(TRUE, jp.RateCap(**terms))
    quotes = calibration.Quotes(type="rate_cap", vol=vols, vol_type="normal", side="foreign", **terms)
    fit = calibration.calibrate(model, quotes)
    assert fit.parameters == pytest.approx({"f1.mean_reversion": 0.04, "f1.sigma": 0.009}, rel=1e-4)
    assert dataclasses.replace(fit.model, foreign=START) == model
    assert calibration.calibrate(model, dataclasses.replace(quotes, vol=0.008), fit="term-structure").rmse < 1e-7


def test_two_factors_and_their_correlation_are_recovered():
    factors = [jp.Factor(mean_reversion=0.03, sigma=0.01), jp.Factor(mean_reversion=0.5, sigma=0.012)]
    true = jp.GaussianRates(domestic=dataclasses.replace(TRUE, factors=factors), correlation={"d1.d2": -0.6})
    quotes = swaptions(vol=normal_vols(true), vol_type="normal")
    fit = calibration.calibrate(calibration.guess(dataclasses.replace(true, correlation=None), quotes), quotes)
    assert_close(list(fit.parameters.values()), [0.03, 0.01, 0.5, 0.012, -0.6], rtol=2e-3)


def test_pieces_reprice_a_co_terminal_strip_exactly():
    expiry = np.arange(1.0, 20)
    vols = 0.01 - 0.0001 * expiry + 0.00005 * np.sin(expiry)
    quotes = swaptions(expiry=expiry, tenor=20 - expiry, vol=vols, vol_type="normal")
    fit = calibration.calibrate(TRUE, quotes, fit="term-structure")
    assert fit.converged
    assert fit.model.domestic.factors[0].mean_reversion == 0.04
    strikes = annuity_and_rate(TRUE, expiry, 20 - expiry)[1]
    assert_close(
        jp.implied_vol(fit.model, jp.Swaption(strike=strikes, expiry=expiry, tenor=20 - expiry)), vols, atol=2e-8
    )


LAYOUTS = {
    "long": "expiry,tenor,normal_vol\n1,2,0.0101\n1,10,0.0092\n5,2,0.0095\n5,10,0.0088\n",
    "percent": "Option Expiry;Swap Tenor;Strike;Normal vol\n"
    "1Y;2Y;ATM;1,01\n1Y;10Y;ATM;0,92\n5Y;2Y;ATM;0,95\n5Y;10Y;ATM;0,88",
    "grid": "USD swaptions\nNormal vol (bp),2Y,10Y\n1Y,101,92\n5Y,95,88\n",
    "grid with the tenors down": "tenor/expiry (bp),1,5\n2,101,95\n10,92,88\n",
    "market file": "".join(
        f"2025-02-10 SWAPTION/RATE_NVOL/USD/SOFR/{terms}/ATM {vol}\n"
        for terms, vol in {"1Y/2Y": 0.0101, "1Y/10Y": 0.0092, "5Y/2Y": 0.0095, "5Y/10Y": 0.0088}.items()
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_gives_the_same_quotes(tmp_path, layout):
    quotes = calibration.load_quotes(write(tmp_path / "quotes.csv", LAYOUTS[layout]), START)
    found = sorted(zip(quotes.expiry, quotes.tenor, quotes.vol, strict=True))
    assert_close(found, [(1, 2, 0.0101), (1, 10, 0.0092), (5, 2, 0.0095), (5, 10, 0.0088)], rtol=1e-12)
    assert quotes.vol_type == "normal"
    assert np.isnan(quotes.strike).all()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (",2Y,10Y\n1Y,25,22\n5Y,24,21\n", "give --vol-type normal or black"),
        ("expiry,tenor,shifted_vol\n1,2,0.2\n", "need a shift column, or --shift"),
        ("expiry,tenor,normal_vol\n1,2,6.3\n", "give --vol-unit bp"),
        ("expiry,tenor,strike,normal_vol\n1,2,3,0.01\n", "must be a rate such as 0.02"),
        ("expiry,tenor,price\n1,2,0.01\n", "prices need a type column"),
        ("type,expiry,tenor,normal_vol\npayer_swaption,1,2,0.01\nrate_cap,5,,0.01\n", "a file of their own"),
        ("type,expiry,tenor,strike,black_vol\npayer_swaption,1,2,-0.01,0.3\n", "give the shift"),
    ],
)
def test_what_a_file_leaves_open_is_refused(tmp_path, text, message):
    with pytest.raises(jp.InputError, match=re.escape(message)):
        calibration.load_quotes(write(tmp_path / "quotes.csv", text), START)


def test_the_command_writes_a_whole_model_and_a_report_in_normal_volatility(tmp_path):
    model = jp.Hybrid(spot=1.0, volatility=jp.Constant(sigma=0.1), domestic=START, foreign=jp.Rates(rate=0.02))
    files = write(tmp_path / "start.toml", model), write(tmp_path / "quotes.csv", LAYOUTS["grid"])
    result = run("calibrate", *files, "--side", "foreign", "-o", tmp_path / "fit")
    assert result.exit_code == 0
    assert "errors are in normal volatility" in result.stdout
    fitted, residuals = jp.load_model(tmp_path / "fit/model.toml"), pl.read_csv(tmp_path / "fit/residuals.csv")
    assert fitted.domestic == START
    product = jp.Swaption(**{name: residuals[name] for name in ("strike", "expiry", "tenor")})
    assert_close(residuals["strike"], np.expm1(0.02), rtol=1e-12)
    assert_close(
        1e4 * (jp.implied_vol(fitted.foreign, product) - residuals["market_vol"].to_numpy()),
        residuals["error_bp"],
        atol=1e-8,
    )


class TestCurves:
    def test_overnight_swaps_give_quantlibs_curve(self):
        model = calibration.build_curves(jp.load_model(DESK["model.toml"]), DESK["curves.csv"]).model
        today, before = ql.Date(10, 2, 2025), ql.Settings.instance().evaluationDate
        ql.Settings.instance().evaluationDate = today
        index = ql.OvernightIndex(
            "test", 0, ql.USDCurrency(), ql.UnitedStates(ql.UnitedStates.FederalReserve), ql.Actual360()
        )
        helpers = [
            ql.OISRateHelper(2, ql.Period(tenor), ql.QuoteHandle(ql.SimpleQuote(rate / 100)), index)
            for tenor, rate, *_ in pl.read_csv(DESK["curves.csv"]).rows()
        ]
        curve = ql.PiecewiseLogLinearDiscount(today, helpers, ql.Actual365Fixed())
        times = np.linspace(0.1, 30, 40)
        expected = [curve.discount(float(time)) for time in times]
        ql.Settings.instance().evaluationDate = before
        assert_close(model.discount(times), expected, atol=1e-10)

    def test_swaps_and_forwards_reprice_in_years(self, tmp_path):
        text = "expiry,ois_rate,swap_rate,fx_points,foreign_swap_rate\n"
        text += "0.5,-0.004,,-120,\n2,-0.002,9%,-510,\n7,,0.012,,0.03"
        start = jp.GaussianRates(spot=150.0, domestic=jp.Rates(rate=0.0, projection_spread=0.001))
        files = write(tmp_path / "start.toml", start), write(tmp_path / "curves.csv", text)
        result = run("curves", *files, "--pip", 0.01, "-o", tmp_path / "model.toml")
        assert "swap_rate is used only beyond 2 years" in result.stderr
        model = jp.load_model(tmp_path / "model.toml")
        assert_close(model.forward([0.5, 2.0]), [148.8, 144.9], rtol=1e-12)
        assert_close(model.discount(0.5), 1 / 0.998, rtol=1e-12)
        assert_close(annuity_and_rate(model.domestic, [0.0], 2)[1], -0.002, atol=1e-12)
        assert_close(annuity_and_rate(model.foreign, [0.0], 7)[1], 0.03, atol=1e-12)
        assert_close(
            jp.price(model, jp.Swaption(strike=0.012, expiry=0.0, tenor=7.0, is_payer=[True, False])), 0, atol=1e-12
        )

    @pytest.mark.parametrize(
        ("text", "message"),
        [
            ("expiry,fx_points\n1,200\n", "give --pip"),
            ("expiry,fx_forward\nON,1.0\n", "does not run from the spot date"),
            ("expiry,ois_rate\n1,0.02\n1Y,0.03\n", "two quotes of the domestic curve end at 1 years"),
            ("expiry,ois_rate (%)\n10,1\n11,45\n", "no domestic curve reprices the ois_rate"),
            ("expiry,ois_rate\n1,4.2\n", "seems to be in percent"),
            ("expiry,fx_forward,zc_swap_rate\n1,1.1,0.02\n", "both give the foreign curve"),
            (
                "2025-02-10 IR_SWAP/RATE/USD/2D/1D/1Y 0.04\n2025-02-10 IR_SWAP/RATE/USD/2D/1D/1Y 0.05\n",
                "IR_SWAP/RATE/USD/2D/1D/1Y is 0.05 here, but 0.04 on line 1",
            ),
        ],
    )
    def test_bad_quotes_are_named(self, tmp_path, text, message):
        with pytest.raises(jp.InputError, match=re.escape(message)):
            calibration.build_curves(jp.GaussianRates(spot=1.0, domestic=TRUE), write(tmp_path / "curves.csv", text))


def test_deltas_turn_from_spot_to_forward_after_a_tenor():
    model = jp.load_model(DESK["model.toml"])
    spot, forward = (calibration.load_quotes(DESK["quotes.csv"], model, delta=delta) for delta in ("spot", "forward"))
    mixed = calibration.load_quotes(DESK["quotes.csv"], model, spot_delta_until=2.0)
    assert_close(mixed.strike, np.where(mixed.expiry < 2.5, spot.strike, forward.strike))
    assert abs(spot.strike - forward.strike)[mixed.expiry < 2.5].max() > 1e-3


def fitted_chain(folder, start):
    steps = [calibration.build_curves(start, folder / "curves.csv")]
    for file, options in {
        "domestic_rates.csv": {"side": "domestic"},
        "foreign_rates.csv": {"side": "foreign"},
        "quotes.csv": {"spot_delta_until": 2.0, "premium_adjusted": True, "butterfly": "market"},
    }.items():
        model = steps[-1].model
        steps.append(calibration.calibrate(model, calibration.load_quotes(folder / file, model, **options)))
    return steps


@pytest.mark.slow
def test_risk_through_the_chain_matches_bumping_and_refitting(tmp_path):
    shutil.copytree(DESK["model.toml"].parent, tmp_path, dirs_exist_ok=True)
    start = jp.load_model(DESK["model.toml"])
    book = [product for _, product in load_trades(DESK["trades.csv"], start, Reading()).products]
    steps = fitted_chain(tmp_path, start)
    risk = calibration.chain_risk(steps, book)
    assert len(risk) == 24 + 16 + 16 + 35
    best = jp.with_parameters(start, {name: value for fit in steps[1:] for name, value in fit.parameters.items()})

    def value(file, cell, move):
        text = DESK[file].read_text()
        assert text.count(f",{cell}") == 1
        write(tmp_path / file, text.replace(f",{cell}", f",{float(cell) + move!r}"))
        model = fitted_chain(tmp_path, best)[-1].model
        write(tmp_path / file, text)
        return sum(float(jp.price(model, product, jp.Cosine()).sum()) for product in book)

    for file, cell, unit, step, kind in [
        ("curves.csv", "3.88", 0.01, 0.02, "ois_rate"),
        ("curves.csv", "419.0", 1.0, 3.0, "fx_points"),
        ("curves.csv", "2.25", 0.01, 0.2, "foreign_ois_rate"),
        ("domestic_rates.csv", "90.5", 1e-4, 2.0, "payer_swaption"),
        ("foreign_rates.csv", "62.5", 1e-4, 2.0, "payer_swaption"),
        ("quotes.csv", "8.85", 0.01, 0.05, "ATM"),
        ("quotes.csv", "-0.65", 0.01, 0.05, "25D RR"),
        ("quotes.csv", "1.05", 0.01, 0.05, "10D BF"),
    ]:
        row = risk.filter((pl.col("type") == kind) & ((pl.col("quote") - float(cell) * unit).abs() < 1e-12))
        refitted = (value(file, cell, step) - value(file, cell, -step)) / (2 * step * unit)
        # A fit stops within about 0.2 of this book's value.
        assert row["sensitivity"].item() == pytest.approx(refitted, rel=2e-3, abs=0.2 / (step * unit)), kind


def test_a_chain_whose_fits_do_not_follow_each_other_is_refused():
    model = jp.Hybrid(spot=1.0, volatility=jp.Constant(sigma=0.1), domestic=START)
    first = calibration.calibrate(model, swaptions(vol=normal_vols(), vol_type="normal"))
    second = calibration.calibrate(model, calibration.Quotes(expiry=[1.0, 2.0], strike=1.0, vol=0.2))
    with pytest.raises(jp.InputError, match=r"step 2 does not keep d1\.mean_reversion"):
        calibration.chain_risk([first, second], jp.European(strike=1.0, expiry=1.0))
