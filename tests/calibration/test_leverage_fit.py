"""The fit of a leverage. The quotes are synthetic, but for Piterbarg's (2005) table."""

import dataclasses

import numpy as np
import peers
import polars as pl
import pytest
from matplotlib.image import imread
from support import BLACK, HESTON, HYBRID, assert_close, assert_within_errors, run

import calibration
import jaxpricer as jp

EXPIRY = np.repeat([182 / 365, 366 / 365], 5)
STRIKE = np.tile([80.0, 90.0, 100.0, 110.0, 125.0], 2)
SMILE = 0.2 - 0.15 * np.log(STRIKE / 100) + 0.3 * np.log(STRIKE / 100) ** 2
PATHS = 2**16
both_ways = pytest.mark.parametrize("paths", [PATHS, pytest.param(None, marks=pytest.mark.slow, id="grid")])


def levered(model, vol, expiry=EXPIRY, strike=STRIKE, paths=PATHS, **options):
    quotes = calibration.Quotes(expiry=expiry, strike=strike, vol=vol)
    return calibration.calibrate(model, quotes, fit="leverage", paths=paths, **options)


def over(model, vol, **options):
    return levered(model, vol, fixed=["volatility"], **options)


def leverage_at_quotes(fit):
    return np.asarray(fit.model.leverage.at(fit.quotes.expiry, fit.quotes.strike))


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (HESTON, {"mixing": 0.5}, "are for the fit 'leverage'"),
        (HESTON, {"fit": "leverage", "mixing": -1}, "mixing"),
        (HESTON, {"fit": "leverage", "paths": 10}, "paths"),
        (BLACK, {"fit": "leverage", "mixing": 0.5}, "mixing"),
        (dataclasses.replace(HESTON, leverage=jp.Leverage(until=[], levels=[[1.0]], values=[[1.0]])), {}, "leverage"),
    ],
)
def test_what_cannot_be_meant_is_refused(model, options, message):
    with pytest.raises(jp.InputError, match=message):
        calibration.calibrate(model, calibration.Quotes(expiry=EXPIRY, strike=STRIKE, vol=SMILE), **options)


@pytest.mark.slow
@pytest.mark.parametrize("mixing", [0.0, 1.0])
def test_quantlib_gets_the_quotes_back_at_any_mixing(mixing):
    fit = over(HESTON, SMILE, mixing=mixing, paths=2**18)
    assert fit.converged
    assert fit.model.volatility.sigma == 0.4 * mixing
    assert_within_errors(fit.errors, fit.model_vol_error, 0.0, cap=1e-3, allowance=3e-4)
    # QuantLib's grid needs some volatility of variance.
    heston = jp.with_parameters(HESTON, {"volatility.sigma": max(0.4 * mixing, 0.002)})
    found = peers.levered_vols(heston, peers.leverage_function(fit.model.leverage), STRIKE, np.round(365 * EXPIRY))
    assert_close(found, SMILE, atol=6e-4)


@pytest.mark.slow
def test_quotes_of_an_unlevered_model_give_a_leverage_of_one():
    vol = jp.implied_vol(HESTON, jp.European(strike=STRIKE, expiry=EXPIRY))
    start = dataclasses.replace(HESTON, volatility=jp.Heston(v0=0.06, kappa=1.0, theta=0.03, sigma=0.3, rho=-0.2))
    fit = levered(start, vol, paths=2**18)
    assert fit.unlevered.rmse < 1e-5
    assert_close(np.concatenate(fit.model.leverage.values), 1, atol=0.01)


@both_ways
def test_a_term_structure_over_a_constant_volatility_gives_the_forward_volatility(paths):
    fit = over(BLACK, np.repeat([0.2, 0.25], 5), paths=paths)
    forward_vol = np.sqrt((0.25**2 * 366 - 0.2**2 * 182) / 184)
    assert_close(leverage_at_quotes(fit), np.repeat([1.0, forward_vol / 0.2], 5), rtol=0.01)


@both_ways
def test_noisy_quotes_do_not_make_a_jagged_surface(paths):
    noise = 0.003 * np.tile([1, -1], 5)
    smooth, forced = (over(BLACK, 0.2 + noise, smoothness=smoothness, paths=paths) for smoothness in (0.0, 0.5))
    assert_close(leverage_at_quotes(smooth), 1, atol=0.04)
    assert np.ptp(leverage_at_quotes(forced)) > 0.3


@both_ways
def test_quotes_below_the_earlier_variance_are_named_and_nearly_fitted(paths):
    fit = over(BLACK, np.repeat([0.3, 0.2], 5), paths=paths)
    notices = " ".join(fit.notices)
    assert "calendar" in notices
    assert "need less variance than the earlier expiries leave them with" in notices
    assert np.isfinite(fit.model_vol).all()
    assert_close(fit.model_vol[:5], 0.3, atol=2e-3)
    assert_close(fit.model_vol[5:], 0.3 * np.sqrt(182 / 366), atol=4e-3)


@pytest.mark.slow
def test_quotes_below_the_rates_own_variance_are_named():
    model = dataclasses.replace(BLACK, domestic=jp.Rates(rate=0.0, factors=[jp.Factor(mean_reversion=0.0, sigma=0.02)]))
    fit = over(model, [0.1, 0.08], expiry=[1.0, 10.0], strike=100.0)
    (notice,) = (notice for notice in fit.notices if "the rates alone give" in notice)
    assert notice.startswith("1 of the quotes")
    least = np.sqrt(0.02**2 * 10**2 / 3 + (fit.model_vol[0] ** 2 - 0.02**2 / 3) / 10)
    assert_close(fit.model_vol[1], least, rtol=0.02)


def test_an_interrupted_fit_keeps_its_leverage():
    def stop(text):
        if text.startswith("repricing"):
            raise KeyboardInterrupt

    with pytest.raises(calibration.FitInterrupted) as caught:
        over(BLACK, SMILE, progress=stop)
    assert not caught.value.fit.converged
    assert caught.value.fit.rmse < 1e-3


@pytest.mark.slow
def test_risk_through_both_stages_is_that_of_fitting_again():
    options = {"smoothness": 5.0, "mixing": 0.6, "fixed": ["volatility.kappa"], "paths": 2**18}
    fit = levered(HESTON, SMILE, **options)
    quoted = calibration.quote_risk(fit, jp.European(strike=100.0, expiry=EXPIRY[-1])).vols
    vega = black_vega(strike=100.0, expiry=EXPIRY[-1], vol=0.2)
    assert_close(quoted, vega * (np.arange(10) == 7), atol=0.08 * vega)

    touch = jp.Touch(lower=80.0, upper=125.0, expiry=EXPIRY[-1])
    wing = jp.European(strike=140.0, expiry=2.0)
    risk, first_risk = calibration.quote_risk(fit, touch).vols, calibration.quote_risk(fit.unlevered, wing).vols
    for move in np.ones(10), np.log(STRIKE / 100) ** 2 / 0.05:
        up, down = (levered(HESTON, SMILE + sign * 5e-4 * move, **options) for sign in (1, -1))
        bumped = (jp.price(up.unlevered.model, wing) - jp.price(down.unlevered.model, wing)) / 1e-3
        assert_close(first_risk @ move, bumped, rtol=5e-3)
        # A touch's Greeks in the variance's own parameters are the noisiest. The parallel move's risk is 4.
        assert_close(risk @ move, (jp.price(up.model, touch) - jp.price(down.model, touch)) / 1e-3, atol=0.4)


@pytest.mark.slow
def test_on_the_grid_the_residuals_have_no_noise_and_the_risk_is_that_of_fitting_again():
    fit = over(HESTON, SMILE, paths=None, smoothness=0.1)
    assert fit.converged
    assert abs(fit.errors).max() < 2e-5
    found = peers.levered_vols(HESTON, peers.leverage_function(fit.model.leverage), STRIKE, np.round(365 * EXPIRY))
    assert_close(found, SMILE, atol=3e-4)

    options = {"smoothness": 5.0, "mixing": 0.6, "fixed": ["volatility.kappa"], "paths": None}
    touch = jp.Touch(lower=80.0, upper=125.0, expiry=EXPIRY[-1])
    risk = calibration.quote_risk(levered(HESTON, SMILE, **options), touch).vols
    for move in np.ones(10), np.log(STRIKE / 100) ** 2 / 0.05:
        up, down = (levered(HESTON, SMILE + sign * 5e-4 * move, **options) for sign in (1, -1))
        assert_close(risk @ move, (jp.price(up.model, touch) - jp.price(down.model, touch)) / 1e-3, atol=0.04)


def black_vega(strike, expiry, vol):
    deviation = vol * np.sqrt(expiry)
    d1 = (np.log(100 / strike) + 0.03 * expiry) / deviation + deviation / 2
    return 100 * np.sqrt(expiry / (2 * np.pi)) * np.exp(-(d1**2) / 2)


@pytest.mark.slow
def test_piterbargs_table(tmp_path):
    result = run("calibrate", "--example", "piterbarg", "--fit", "leverage", "-o", tmp_path)
    assert result.exit_code == 0
    assert "bound" not in result.stdout
    residuals = pl.read_csv(tmp_path / "residuals.csv")
    assert np.sqrt((residuals["error_bp"] ** 2).mean()) < 3
    assert residuals["error_bp"].abs().max() < 10
    assert residuals["standard_error_bp"].is_between(0.1, 3).all()
    assert abs(jp.load_model(tmp_path / "model.toml").volatility.rho) <= 0.85
    assert imread(tmp_path / "fit.png").size


@pytest.mark.slow
def test_with_a_rate_factor_the_grid_is_a_control_for_near_expiries():
    fit = over(HYBRID, SMILE, paths=2**16, smoothness=0.1)
    assert fit.converged
    # Without the control, the report's 16,384 paths have errors of about 5 bp.
    assert_within_errors(fit.errors, fit.model_vol_error, 0.0, cap=2e-4, allowance=5e-5)
    options = jp.European(strike=STRIKE, expiry=EXPIRY)
    assert_close(jp.implied_vol(fit.model, options, "grid"), SMILE, atol=4e-4)
