"""What every model owes every product."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close, assert_within_errors, reference_model

import jaxpricer as jp
from jaxpricer.models.transform import Dates, Resolution

NAMES = {
    "constant": "constant volatility, three",
    "schobel_zhu": "Schobel-Zhu, piecewise",
    "heston": "Heston, three rate factors",
    "mercurio_moreni": "Mercurio-Moreni",
}
# Each shares its compiled code with the reference case of the same model.
GROUPS = {name: f"{name}-auto-True" for name in NAMES} | {"mercurio_moreni": "None-auto-False"}
RATIOS = np.linspace(0.7, 1.5, 4)
SIDES = np.array([[True], [False]])


def approx(expected, **limits):
    return pytest.approx(float(expected), **limits)


def every_model(*slow):
    marks = {name: [pytest.mark.xdist_group(GROUPS[name]), *[pytest.mark.slow] * (name in slow)] for name in NAMES}
    return pytest.mark.parametrize("name", [pytest.param(name, marks=marks[name]) for name in NAMES])


def model_and_ratios(name):
    model = reference_model(NAMES[name])
    if name == "mercurio_moreni":
        return dataclasses.replace(model, spot=1.3), 1 + RATIOS / 15
    return model, RATIOS


def options(kind, ratios):
    if kind in (jp.European, jp.Digital):
        return kind(strike=1.3 * ratios, expiry=5.0, is_call=SIDES)
    return kind(strike=ratios, start=2.0, expiry=5.0, is_call=SIDES, base=1.3)


@every_model("heston")
@pytest.mark.parametrize("kind", [jp.European, jp.Digital, jp.Performance, jp.ForwardStart])
def test_bounds_monotonicity_convexity_and_the_curves_in_parity(name, kind):
    model, ratios = model_and_ratios(name)
    result = jp.evaluate(model, options(kind, ratios))
    calls, puts = np.asarray(result.price)
    assert result.ok.all()
    assert (result.price >= 0).all()
    assert (np.diff(calls) < 0).all()
    assert (np.diff(puts) > 0).all()
    if kind is jp.Digital:
        assert_close(calls + puts, model.discount(5.0), rtol=1e-12)
        return
    assert (np.diff(calls, 2) > 0).all()
    slope, intercept = np.polyfit(ratios, calls - puts, 1)
    assert_close(calls - puts, intercept + slope * ratios, atol=1e-12)
    if kind is not jp.ForwardStart:
        assert -slope == approx(model.discount(5.0) * (1.3 if kind is jp.European else 1), rel=3e-6)
    if kind is not jp.Performance:
        assert intercept == approx(1.3 * model.foreign_discount(5.0), rel=3e-6)


@pytest.mark.parametrize("name", ["constant", pytest.param("heston", marks=pytest.mark.slow)])
def test_a_leverage_keeps_monotonicity_convexity_and_the_curves_in_parity(name):
    model, ratios = model_and_ratios(name)
    leverage = jp.Leverage(until=[2.0], levels=[[1.0, 1.6], [0.9, 1.3, 2.0]], values=[[1.3, 0.8], [1.4, 0.9, 1.1]])
    levered = dataclasses.replace(model, leverage=leverage)
    calls, puts = np.asarray(jp.price(levered, options(jp.European, ratios), jp.MonteCarlo(paths=2**15, steps=4)))
    assert (np.diff(calls) < 0).all()
    assert (np.diff(calls, 2) > 0).all()
    # A surface joins its puts to its calls by parity, so the plain means of other paths are the judge.
    paths = jp.simulate(levered, [5.0], jp.MonteCarlo(paths=100_000))
    gains = np.asarray(paths.discount) * (np.asarray(paths.index) - 1.3 * ratios)
    forwards = model.discount(5.0) * (model.forward(5.0) - 1.3 * ratios)
    for payoff, expected in (gains, forwards), (gains.clip(0), calls), ((-gains).clip(0), puts):
        assert_within_errors(*paths.estimate(payoff), expected, cap=2e-3)


@every_model()
def test_transform_agrees_with_simulation(name):
    model, ratios = model_and_ratios(name)
    paths = jp.simulate(model, [2.0, 5.0], jp.MonteCarlo(paths=100_000))
    (first, last), discount = np.asarray(paths.index).T[..., None], np.asarray(paths.discount)[:, 1:]
    payoffs = {
        jp.European: last - 1.3 * ratios,
        jp.Digital: np.sign(last - 1.3 * ratios),
        jp.Performance: last / first - ratios,
        jp.ForwardStart: last - ratios * first,
    }
    for kind, payoff in payoffs.items():
        for sign, prices in zip((1, -1), jp.price(model, options(kind, ratios)), strict=True):
            mean, error = paths.estimate(discount * np.maximum(sign * payoff, 0))
            assert_within_errors(mean, error, prices, cap=0.01 * prices.max(), scores=3)


@every_model()
def test_the_transform_has_the_forward_that_parity_assumes(name):
    """A put comes from its call by parity, so comparing the two proves nothing. What parity assumes is held here."""
    model, _ = model_and_ratios(name)

    @jax.jit
    def log_moments(model):
        transform = model.transform(
            Dates(None, jnp.array([5.0]), 0), Resolution(approximation=model.fast_approximation())
        )
        return transform.at(jnp.array([[0j, 1, 0.5]])).log[0]

    mass, mean, root = log_moments(model)
    assert_close([mass, mean], 0, atol=1e-13)
    assert root.real < -1e-5


@every_model()
def test_caps_less_floors_are_swaps(name):
    model, terms = model_and_ratios(name)[0], {"strike": 0.02, "expiry": 4.0, "base": 1.3}
    caps = jp.price(model, jp.ZeroCouponCap(is_cap=[True, False], **terms))
    assert caps[0] - caps[1] == approx(model.foreign_discount(4.0) - model.discount(4.0) * 1.02**4, abs=1e-12)
    assert caps[0] - caps[1] == approx(jp.price(model, jp.ZeroCouponSwap(**terms)), abs=1e-12)
    caps = jp.price(model, jp.YearOnYearCap(is_cap=[True, False], **terms))
    if name != "heston":  # whose swap the reference cases hold
        assert caps[0] - caps[1] == approx(jp.price(model, jp.YearOnYearSwap(**terms)), abs=1e-10)
    assert caps.min() > 0


@every_model()
def test_rate_options_keep_parity_on_every_model_that_has_gaussian_rates(name):
    model = model_and_ratios(name)[0]
    swaptions = jp.Swaption(strike=0.03, expiry=2.0, tenor=3.0, is_payer=[True, False])
    caps = jp.RateCap(strike=0.03, start=2.0, expiry=5.0, is_cap=[True, False])
    if name == "mercurio_moreni":
        with pytest.raises(jp.InputError, match="need Gaussian rate factors"):
            jp.price(model, swaptions)
        return
    bonds = np.asarray(model.discount(np.arange(2.0, 6.0)))
    options, strips = np.asarray(jp.price(model, swaptions)), np.asarray(jp.price(model, caps))
    assert_close(-np.diff([options, strips]), bonds[0] - bonds[-1] - 0.03 * bonds[1:].sum(), atol=1e-14)
    assert (options > 0).all()
    assert (options < strips).all()


@every_model("heston")
def test_jit_and_vmap_give_the_eager_prices(name):
    model, ratios = model_and_ratios(name)
    product = options(jp.Performance, ratios)
    models = [model, jax.tree.map(lambda leaf: leaf * 0.9, model)]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *models)
    traced = jax.jit(jax.vmap(jp.price, (0, None)))(stacked, product)
    assert_close(traced, [jp.price(one, product) for one in models], atol=4e-6 if name == "heston" else 2e-8)


@every_model("heston", "schobel_zhu", "mercurio_moreni")
def test_greeks_match_central_differences(name):
    model, ratios = model_and_ratios(name)
    product = options(jp.ForwardStart, ratios)
    greeks = jp.greeks(model, product)
    for parameter, value in jp.parameters(model).items():
        up, down = (
            jp.price(
                jp.with_parameters(model, {parameter: value + h}),
                product,
                tolerance=None if name == "heston" else 1e-10,
            )
            for h in (1e-5, -1e-5)
        )
        assert_close(greeks.parameters[parameter], (up - down) / 2e-5, rtol=1e-5, atol=1e-5, err_msg=parameter)
    assert np.isnan(greeks.theta).all() == (name == "mercurio_moreni")
