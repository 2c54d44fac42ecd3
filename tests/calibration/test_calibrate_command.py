"""`jaxpricer calibrate`: its flags, and that a fit never looks better than it is."""

import os
import re
import signal

import jax
import numpy as np
import polars as pl
import pytest
from support import BLACK, HESTON, assert_close, run, write

import calibration
import jaxpricer as jp
from calibration.fitting.objective import Objective

START = """spot = 100.0
valuation_date = 2024-03-15
domestic = { rate = 0.03 }
volatility = { kind = "constant", sigma = 0.3 }
"""
QUOTES = "expiry,strike,vol\n1,100,0.21\n2,100,0.19"
FX_SHEET = "Tenor,ATM,25D RR,25D BF\n1Y,10,-3,0.5"


@pytest.fixture
def fit(tmp_path):
    """The fitted model and the residuals."""

    def fit(*flags, quotes=QUOTES, start=START, code=0):
        files = write(tmp_path / "start.toml", start), write(tmp_path / "quotes.csv", quotes)
        result = run("calibrate", *files, "-o", tmp_path / "fit", *flags)
        assert result.exit_code == code, result.stderr
        return jp.load_model(tmp_path / "fit/model.toml"), pl.read_csv(tmp_path / "fit/residuals.csv")

    return fit


@pytest.mark.parametrize(
    ("flags", "sigma"),
    [
        ([], 0.2),
        (["--method", "contour", "--guess"], 0.2),
        (["--bound", "volatility.sigma=0.25:"], 0.25),
        (["--free", "volatility,spot", "--fix", "spot"], 0.2),
        (["--expiries", ":18M"], 0.21),
        (["--moneyness-range", "0.9:0.95"], 0.19),
        pytest.param(["--starts", "3"], 0.2, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_flags_that_choose_what_is_fitted(fit, flags, sigma):
    model, _ = fit(*flags)
    assert (model.volatility.sigma, model.spot) == (pytest.approx(sigma, rel=1e-6), 100)


def test_pull_prior_and_max_iterations(fit, tmp_path):
    prior = write(tmp_path / "prior.toml", START.replace("0.3", "0.1"))
    assert 0.2 < fit("--pull", 1000)[0].volatility.sigma < 0.3
    assert 0.1 < fit("--pull", 1000, "--prior", prior)[0].volatility.sigma < 0.2
    trades = write(tmp_path / "trades.csv", "type,strike,expiry\ncall,100,1")
    fit("--max-iterations", 1, "--risk", trades, code=1)
    assert not (tmp_path / "fit/risk.csv").exists()


@pytest.mark.slow
def test_term_structure_smoothness_and_jumps(fit):
    quotes = QUOTES + "\n3,100,0.2"
    free, residuals = fit("--fit", "term-structure", quotes=quotes)
    stiff, _ = fit("--fit", "term-structure", "--smoothness", 5000, quotes=quotes)
    assert_close(residuals["error_bp"], 0, atol=0.01)
    assert free.volatility.scale.values[1] == pytest.approx(np.sqrt(2 * 0.19**2 - 0.21**2) / 0.21, rel=1e-5)
    steps = [np.diff(np.log(model.volatility.scale.values[1:]))[0] for model in (stiff, free)]
    assert 0 < steps[0] < 0.01 < 0.2 < steps[1]
    skew = "expiry,strike,vol\n1,70,0.27\n1,100,0.2\n1,130,0.18"
    model, residuals = fit("--jumps", quotes=skew)
    assert model.jumps.mean < 0
    assert_close(residuals["error_bp"], 0, atol=0.1)


@pytest.mark.parametrize(
    ("flags", "quotes", "column", "expected"),
    [
        (["--vol-unit", "percent"], "expiry,strike,vol\n1,100,1.5\n2,100,1.5", "market_vol", 0.015),
        (["--quoted", "vol"], "type,expiry,strike,mid\ncall,1,110,0.2\ncall,2,110,0.2", "market_vol", 0.2),
        (["--axis", "moneyness", "--moneyness", "spot"], "expiry,strike,vol\n1,1.1,0.2\n2,1.1,0.2", "strike", 110),
        (["--decimal", ","], "expiry;strike;vol\n1;100,125;20\n2;100,125;20", "strike", 100.125),
        (["--date-order", "mdy"], "expiry,strike,vol\n04/05/2024,100,0.2\n2Y,100,0.2", "expiry", 21 / 365),
        (["--encoding", "cp1250"], "expiry,strike,vol,město\n1,100,0.2,\n2,100,0.2,".encode("cp1250"), "strike", 100),
        (["--expiry-column", "T"], "expiry,T,strike,vol\n1Y,3,100,0.2\n2Y,4,100,0.2", "expiry", 3),
        (["--max-spread", "0.02"], "T,K,bid vol,ask vol\n3,100,0.1,0.3\n1,100,0.2,0.21\n2,100,0.2,0.21", "expiry", 1),
    ],
    ids=lambda value: value[0] if isinstance(value, list) else "",
)
def test_flags_that_settle_a_reading(fit, flags, quotes, column, expected):
    assert fit(*flags, quotes=quotes)[1][column][0] == pytest.approx(expected, rel=1e-12)


def test_spread_weights_a_robust_loss_forwards_and_curves(fit, tmp_path):
    two_sided = "T,K,bid vol,ask vol\n1,100,0.205,0.215\n2,100,0.18,0.20"
    assert fit("--spread-weights", quotes=two_sided)[0].volatility.sigma == pytest.approx(0.206, rel=1e-6)
    junk = "T,K,vol\n1,90,0.2\n1,100,0.2\n1,110,0.2\n2,100,0.2\n2,110,0.6"
    model, residuals = fit("--loss", "robust", quotes=junk)
    assert (model.volatility.sigma, residuals["outlier"].sum()) == (pytest.approx(0.2, abs=1e-5), 1)
    assert fit("--forwards", "model", quotes="T,K,vol,fwd\n1,100,0.2,90\n2,100,0.2,80")[0].foreign.rate == 0
    curves = write(tmp_path / "curves.csv", "expiry,nominal zero rate (%)\n1Y,1\n2Y,2")
    assert fit("--curves", curves)[0].discount(2.0) == pytest.approx(np.exp(-0.04))


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"delta": "forward"}, {"premium_adjusted": True}, {"atm": "forward"}, {"butterfly": "market"}],
    ids=str,
)
def test_fx_conventions_reach_the_reader(fit, tmp_path, options):
    ((name, value),) = options.items()
    start = START.replace("domestic", "foreign = { rate = 0.05 }\ndomestic")
    model, residuals = fit(
        f"--{name.replace('_', '-')}", *([] if value is True else [value]), quotes=FX_SHEET, start=start
    )
    usual, expected = (
        calibration.load_quotes(tmp_path / "quotes.csv", model, **given).strike for given in ({}, options)
    )
    assert_close(residuals["strike"], expected, rtol=1e-12)
    assert abs(expected - usual).max() > 0.01


def test_a_quote_that_the_model_cannot_price_counts_against_the_fit():
    quotes = calibration.Quotes(expiry=[1, 1, 0.02, 0.02], strike=[100, 105, 30, 400], vol=[0.1, 0.1, 0.9, 0.9])
    result = calibration.calibrate(BLACK, quotes)
    assert not result.converged
    assert result.rmse == pytest.approx(0.9 / np.sqrt(2))
    assert "2 of 4 quotes have no volatility" in result.notices[-1]


def test_progress_shows_the_final_figure_whatever_the_weights():
    told = []
    quotes = calibration.Quotes(expiry=[1, 2], strike=100, vol=[0.21, 0.19], weight=[9, 1])
    result = calibration.calibrate(BLACK, quotes, progress=told.append)
    figures = [float(figure) for figure in re.findall(r"([\d.]+) bp", " ".join(told))]
    assert len(figures) >= 2
    assert_close(figures, 1e4 * np.sqrt((0.002**2 + 0.018**2) / 2), atol=0.005)
    assert figures[-1] == round(1e4 * result.rmse, 2)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_fit_writes_its_best_model_and_says_so(fit, tmp_path, monkeypatch, number):
    descend = Objective.descend

    def descend_and_be_stopped(*arguments):
        os.kill(os.getpid(), number)
        return descend(*arguments)

    monkeypatch.setattr(Objective, "descend", descend_and_be_stopped)
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)  # a run in the background starts without it
    try:
        model, _ = fit(code=1)
    finally:
        signal.signal(signal.SIGINT, usual)
    assert model.volatility.sigma == pytest.approx(0.2, rel=1e-6)
    assert all("INTERRUPTED" in (tmp_path / "fit" / name).read_text() for name in ("model.toml", "report.txt"))


@pytest.mark.slow
def test_a_raw_chain_of_5000_quotes_gives_its_model_back_in_one_command(fit, tmp_path):
    """It is synthetic: a spot 1% stale, ticks of 0.05, expired options, and junk bids in the wings."""
    truth = jp.with_parameters(HESTON, {"spot": 4950.0})
    rng = np.random.default_rng(0)
    expiry = np.array([0, 2, 5, 10, 21, 35, 63, 98, 189, 371, 644, 1008])[:, None] / 365
    near = 5 * np.round(990 * np.exp(0.2 * np.sqrt(expiry + 1e-3) * np.linspace(-4, 3, 180)))
    strike = np.hstack([near, np.broadcast_to(np.arange(1000.0, 7000, 200), (len(expiry), 30))])
    columns = {"days": 365 * expiry + 0 * strike, "strike": strike}
    for side in "call", "put":
        price = np.asarray(jp.price(truth, jp.European(strike=strike, expiry=expiry, is_call=side == "call")))
        bid, ask = np.floor(19.9 * price) / 20, np.ceil(20.1 * price + 0.01) / 20
        is_junk = (bid == 0) & (rng.random(bid.shape) < 0.2)
        columns |= {f"{side} bid": np.where(is_junk, 0.05, bid), f"{side} ask": np.where(is_junk, 4.8, ask)}
    chain = pl.DataFrame({name: values.ravel() for name, values in columns.items()})
    model, residuals = fit(quotes=chain.write_csv(), start="spot = 5000.0\ndomestic = { rate = 0.03 }")
    assert 2 * len(chain) == len(residuals) + len(pl.read_csv(tmp_path / "fit/dropped.csv")) > 5000
    assert np.sqrt(np.mean(residuals["error_bp"].to_numpy() ** 2)) < 5
    assert_close(jax.tree.leaves(model.volatility), jax.tree.leaves(truth.volatility), rtol=0.02)
