"""Fits to synthetic surfaces."""

import dataclasses

import numpy as np
import optax
import polars as pl
import pytest
from support import BLACK, HESTON, HYBRID, assert_close, assert_within_errors, output, reference_model, run, write

import calibration
import jaxpricer as jp

EXPIRY = np.array([[0.25], [1.0], [3.0], [10.0]])
CALLS = jp.European(strike=100 * np.exp(0.03 * EXPIRY + np.linspace(-0.3, 0.3, 5) * np.sqrt(EXPIRY)), expiry=EXPIRY)
NAMES = [f"volatility.{name}" for name in ("v0", "kappa", "theta", "sigma", "rho")]


def quotes_of(model, noise=0.0):
    vols = jp.implied_vol(model, CALLS) + noise * np.random.default_rng(0).normal(size=CALLS.shape)
    return calibration.Quotes(expiry=EXPIRY, strike=CALLS.strike, vol=vols)


def start_at(model, values):
    return jp.with_parameters(model, dict(zip(NAMES, values, strict=True)))


def test_95_of_100_random_starts_reach_the_best_fit():
    rng, reached = np.random.default_rng(0), 0
    for _ in range(100):
        truth = start_at(HESTON, rng.uniform([0.01, 0.5, 0.02, 0.2, -0.8], [0.1, 4, 0.1, 0.8, 0.2]))
        start = start_at(
            HESTON, [*10 ** rng.uniform([-2.5, -1, -2.5, -1.3], [-0.3, 1, -0.3, 0.3]), rng.uniform(-0.9, 0.9)]
        )
        fit = calibration.calibrate(start, quotes_of(truth))
        reached += fit.converged and fit.rmse < 1e-6
    assert reached >= 95


def test_bounds_and_standard_errors():
    fit = calibration.calibrate(calibration.guess(HESTON, quotes := quotes_of(HESTON, 1e-3)), quotes)
    for name in NAMES:
        true = jp.parameters(HESTON)[name]
        assert_within_errors(fit.parameters[name], fit.standard_errors[name], true, cap=0.1 * abs(true), scores=3)
    assert fit.standard_errors["volatility.rho"] < 0.03
    assert fit.feller == pytest.approx(2 * 1.5 * 0.05 / 0.16, rel=0.2)
    bounded = calibration.calibrate(HESTON, quotes, bounds={"volatility.kappa": (0.1, 1.0)})
    assert (bounded.converged, bounded.on_bounds, bounded.model.volatility.kappa) == (True, ("volatility.kappa",), 1.0)
    assert not calibration.calibrate(start_at(HESTON, [0.2, 5, 0.2, 1, 0.5]), quotes, max_iterations=2).converged


def test_weights_and_a_pull_towards_the_prior():
    quotes = quotes_of(HESTON)
    spoilt = dataclasses.replace(quotes, vol=quotes.vol + 0.2 * (np.arange(20) == 7), weight=1.0 * (np.arange(20) != 7))
    fit = calibration.calibrate(HESTON, spoilt)
    assert fit.model.volatility.kappa == pytest.approx(1.5, rel=1e-3)
    assert "arbitrage" in fit.notices[0]
    prior = jp.with_parameters(HESTON, {"volatility.kappa": 3.0})
    assert 1.7 < calibration.calibrate(HESTON, quotes, pull=100, prior=prior).model.volatility.kappa < 3


def test_a_flat_surface_leaves_parameters_unidentified():
    fit = calibration.calibrate(HESTON, calibration.Quotes(expiry=EXPIRY, strike=CALLS.strike, vol=0.2))
    assert fit.converged
    assert fit.rmse < 1e-5
    assert "volatility.kappa" in fit.unidentified + fit.on_bounds


@pytest.mark.slow
def test_quote_risk_matches_bumping_and_refitting():
    quotes, book = quotes_of(HESTON, 3e-3), jp.European(strike=[90.0, 130.0], expiry=[2.0, 6.0], notional=[1.0, -2.0])
    for bounds in {}, {"volatility.kappa": (0.1, 1.0)}:
        fit = calibration.calibrate(HESTON, quotes, bounds=bounds)
        risk = calibration.quote_risk(fit, book).vols
        for row in 2, 11, 19:
            bumped = (dataclasses.replace(quotes, vol=quotes.vol + h * (np.arange(20) == row)) for h in (5e-4, -5e-4))
            up, down = (
                jp.price(calibration.calibrate(fit.model, one, bounds=bounds).model, book).sum() for one in bumped
            )
            assert risk[row] == pytest.approx(float(up - down) / 1e-3, abs=2e-3 * abs(risk).max())


def test_the_true_model_is_recovered_where_h1hw_diverges():
    truth = jp.with_parameters(start_at(HYBRID, [0.06, 0.3, 0.06, 0.6, -0.4]), {"correlation.index.d1": -0.6})
    assert "diverges" in jp.evaluate(truth, CALLS, "h1hw").words
    fit = calibration.calibrate(start_at(truth, [0.04, 1, 0.04, 0.3, 0]), quotes_of(truth))
    assert fit.converged
    assert fit.rmse < 1e-5
    assert fit.model.volatility.sigma == pytest.approx(0.6, rel=2e-3)


@pytest.mark.slow
def test_schobel_zhu_is_recovered_from_a_guess():
    truth = dataclasses.replace(HYBRID, volatility=jp.SchobelZhu(vol0=0.2, kappa=1.0, theta=0.22, sigma=0.15, rho=-0.5))
    quotes = quotes_of(truth)
    fit = calibration.calibrate(calibration.guess(truth, quotes), quotes)
    assert fit.converged
    assert fit.parameters == pytest.approx({name: jp.parameters(truth)[name] for name in fit.parameters}, rel=1e-3)
    assert len(fit.parameters) == 5


@pytest.mark.slow
def test_mercurio_moreni_is_recovered_from_cap_prices():
    truth = reference_model("Mercurio-Moreni")
    terms = {"strike": [0.01, 0.02, 0.035, 0.05], "expiry": np.arange(1.0, 6)[:, None]}
    quotes = calibration.Quotes(type="yoy_cap", price=jp.price(truth, jp.YearOnYearCap(**terms)), **terms)
    start = jp.with_parameters(calibration.guess(truth, quotes), {"volatility.sigma": 0.4})
    fit = calibration.calibrate(start, quotes, fixed=["volatility.kappa", "volatility.theta"])
    assert fit.converged
    assert_close(fit.model.forwards.sigma, truth.forwards.sigma, rtol=1e-3)
    assert_close(fit.model.volatility.sigma, truth.volatility.sigma, rtol=1e-3)


def test_a_robust_loss_is_not_moved_by_a_junk_quote_and_its_risk_matches_refitting():
    clean = quotes_of(HESTON, 5e-4)
    quotes = dataclasses.replace(clean, vol=clean.vol + 0.08 * (np.arange(20) == 7))
    squares, robust = (calibration.calibrate(HESTON, quotes, loss=loss) for loss in ("squares", "robust"))
    assert abs(np.delete(squares.errors, 7)).max() > 50e-4
    assert abs(np.delete(robust.errors, 7)).max() < 15e-4
    assert (robust.converged, robust.outliers) == (True, (7,))
    assert robust.rmse > squares.rmse  # the junk still counts in the figure
    book = jp.European(strike=[90.0, 130.0], expiry=[2.0, 6.0], notional=[1.0, -2.0])
    risk = calibration.quote_risk(robust, book).vols
    assert abs(risk[7]) < 0.01 * abs(risk).max()
    bumped = (dataclasses.replace(quotes, vol=quotes.vol + h * (np.arange(20) == 12)) for h in (1e-4, -1e-4))
    up, down = (jp.price(calibration.calibrate(robust.model, one, loss="robust").model, book).sum() for one in bumped)
    assert risk[12] == pytest.approx(float(up - down) / 2e-4, abs=0.05 * abs(risk).max())


@pytest.mark.xdist_group("constant-fits")
class TestConstantVolatility:
    MODEL = dataclasses.replace(HYBRID, volatility=BLACK.volatility)

    @pytest.mark.parametrize(
        "optimiser",
        [
            pytest.param(optax.adam(0.02), id="adam"),
            pytest.param(optax.lbfgs(), id="lbfgs", marks=pytest.mark.slow),
            pytest.param(optax.lookahead(optax.adam(0.02), 5, 0.5), id="lookahead", marks=pytest.mark.slow),
            pytest.param(optax.contrib.sophia(0.01, weight_decay=0.0, gamma=1.0), id="sophia", marks=pytest.mark.slow),
        ],
    )
    def test_optax_optimisers(self, optimiser):
        start = jp.with_parameters(self.MODEL, {"volatility.sigma": 0.3, "d1.sigma": 0.005})
        fit = calibration.calibrate(
            start, quotes_of(self.MODEL), free=["volatility", "d1"], fixed=["d1.mean_reversion"], optimiser=optimiser
        )
        assert fit.converged
        assert fit.parameters == pytest.approx({"volatility.sigma": 0.2, "d1.sigma": 0.01}, rel=1e-4)

    def test_free_correlations_stay_valid_from_several_starts(self):
        rates = self.MODEL.domestic
        model = dataclasses.replace(self.MODEL, foreign=rates, correlation={"d1.f1": 0.5})
        quotes = calibration.Quotes(expiry=EXPIRY, strike=CALLS.strike, vol=0.2 + 0.02 * EXPIRY)
        fit = calibration.calibrate(model, quotes, free=["correlation.index.d1", "correlation.f1.index"], starts=3)
        assert fit.converged
        assert len(fit.on_bounds) == 2
        assert 0 < np.linalg.eigvalsh(fit.model.correlation_matrices()).min() < 0.01
        assert list(fit.parameters.values()) == pytest.approx([0.5, -0.5], abs=0.01)

    @pytest.mark.slow
    def test_the_real_curve_is_stripped_from_year_on_year_rates(self, tmp_path):
        truth = reference_model("Jarrow-Yildirim")
        rates = jp.fair_rate(truth, jp.YearOnYearSwap(strike=0.0, expiry=[2.0, 5.0, 10.0])).rate
        caps = jp.price(truth, jp.YearOnYearCap(strike=0.03, expiry=[2.0, 5.0, 10.0]))
        rows = [
            f"yoy_swap,{t},{rate},\nyoy_cap,{t},0.03,{cap}"
            for t, rate, cap in zip((2, 5, 10), rates, caps, strict=True)
        ]
        quotes = write(tmp_path / "quotes.csv", "\n".join(["type,expiry,strike,price", *rows]))
        start = write(
            tmp_path / "start.toml", jp.with_parameters(truth, {"volatility.sigma": 0.03, "foreign.rate": 0.0})
        )
        trades = write(tmp_path / "trades.csv", "type,strike,expiry\nyoy_cap,0.03,10")
        assert run("calibrate", start, quotes, "-o", tmp_path / "fit", "--risk", trades).exit_code == 0
        fitted = jp.load_model(tmp_path / "fit/model.toml")
        assert fitted.volatility.sigma == pytest.approx(0.014, rel=1e-4)
        assert_close(fitted.foreign.zc_swap_rates, np.expm1(0.023), atol=1e-7)
        residuals = pl.read_csv(tmp_path / "fit/residuals.csv")
        assert_close(residuals["model_price"], residuals["market_price"], atol=1e-7)
        assert pl.read_csv(tmp_path / "fit/risk.csv")["sensitivity"][5] > 1

    def test_forwards_set_the_foreign_curve_and_each_expiry_gets_a_file(self, tmp_path):
        quotes = write(tmp_path / "quotes.csv", "expiry,strike,vol,fwd\n0.5,100,0.3,99\n2,100,0.25,97")
        start = write(tmp_path / "start.toml", 'spot = 100\n[volatility]\nkind = "constant"\n[domestic]\nrate = 0.03')
        assert run("calibrate", start, quotes, "--fit", "per-expiry", "-o", tmp_path / "fit").exit_code == 0
        fitted = jp.load_model(tmp_path / "fit/model-2.toml")
        assert (fitted.volatility.sigma, fitted.forward(2.0)) == pytest.approx((0.25, 97), rel=1e-6)


@pytest.mark.parametrize(
    ("options", "most"),
    [
        pytest.param([], 105, marks=pytest.mark.xdist_group("piterbarg")),
        pytest.param(["--fit", "term-structure"], 18, marks=pytest.mark.slow),
        pytest.param(["--fit", "per-expiry"], 16, marks=pytest.mark.slow),
        pytest.param(["--fit", "term-structure", "--jumps"], 10, marks=pytest.mark.slow),
    ],
    ids=["constant", "term-structure", "per-expiry", "jumps"],
)
def test_piterbarg_table(tmp_path, options, most):
    assert run("calibrate", "--example", "piterbarg", "-o", tmp_path, *options).exit_code == 0
    residuals = pl.read_csv(tmp_path / "residuals.csv")
    assert residuals.null_count().sum_horizontal().item() == 0
    assert len(residuals) == 70
    assert np.sqrt(np.mean(residuals["error_bp"].to_numpy() ** 2)) <= most
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
    if "per-expiry" not in options:
        residuals.with_columns(type=pl.lit("call")).write_csv(tmp_path / "trades.csv")
        repriced = output(run("price", tmp_path / "model.toml", tmp_path / "trades.csv"))
        assert_close(repriced["implied_vol"], residuals["model_vol"], atol=1e-12)
