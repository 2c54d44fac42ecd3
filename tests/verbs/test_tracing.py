import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import peers
import pytest
from scipy import stats
from support import BLACK, HESTON, HYBRID, assert_close

import calibration
import jaxpricer as jp
from calibration.fitting import objective, space
from jaxpricer.core.node import with_fields
from jaxpricer.models import describe_parameters

CALLS = jp.European(strike=[80.0, 100.0, 120.0], expiry=[[1.0], [5.0]])


def test_new_numbers_compile_nothing_and_failures_are_nan():
    traces = []

    @jax.jit
    def evaluate(model, calls):
        traces.append(1)
        return jp.evaluate(model, calls)

    assert_close(evaluate(HESTON, CALLS).price, jp.price(HESTON, CALLS), atol=1e-6)
    heavy = jp.with_parameters(HESTON, {"volatility.v0": 1e-4, "volatility.kappa": 0.01, "volatility.sigma": 3.0})
    broken = with_fields(HESTON, volatility=with_fields(HESTON.volatility, rho=np.float64(1.2)))
    for model, calls, word in (
        (heavy, CALLS, "inaccurate"),
        (broken, CALLS, "invalid_model"),
        (HESTON, jax.tree.map(lambda leaf: leaf if leaf.dtype == bool else -leaf, CALLS), "invalid_trade"),
    ):
        result = evaluate(model, calls)
        assert np.isnan(result.price).all()
        assert set(result.words.flat) == {word}
    assert len(traces) == 1


@pytest.mark.parametrize("method", ["h1hw", pytest.param("auto", marks=pytest.mark.slow)])
def test_gradient_is_a_model_shaped_tree(method):
    gradient = jax.jit(jax.grad(lambda model: jp.price(model, CALLS, method).sum()))(HYBRID)
    for name, value in jp.parameters(HYBRID).items():
        up, down = (jp.price(jp.with_parameters(HYBRID, {name: value + h}), CALLS, method).sum() for h in (1e-5, -1e-5))
        assert jp.parameters(gradient)[name] == pytest.approx(float(up - down) / 2e-5, rel=1e-5), name


@pytest.mark.parametrize("model", [BLACK, pytest.param(HESTON, marks=pytest.mark.slow)], ids=["black", "heston"])
def test_hessian_in_spot_is_gamma(model):
    gamma = jax.jit(jax.hessian(lambda spot: jp.price(dataclasses.replace(model, spot=spot), CALLS)))(100.0)
    assert_close(gamma, jp.greeks(model, CALLS).gamma, rtol=1e-5)


def test_concrete_arguments_work_inside_a_trace():
    assert jax.jit(lambda x: x * jp.price(BLACK, CALLS))(1.0) == pytest.approx(jp.price(BLACK, CALLS))


def test_a_concrete_failure_inside_a_trace_is_nan_as_a_traced_one_is():
    short = jp.Cosine(terms=64)
    assert np.isnan(jax.jit(lambda: jp.price(HESTON, CALLS, short, tolerance=1e-30))()).all()
    with pytest.raises(jp.PricingError, match="6 of 6 prices failed"):
        jp.price(HESTON, CALLS, short, tolerance=1e-30)


def test_the_range_is_found_where_no_moment_above_the_first_is_finite():
    values = {"v0": 0.4, "kappa": 0.2, "theta": 0.4, "sigma": 1.4, "rho": 0.8}
    model = dataclasses.replace(HESTON, volatility=jp.Heston(**values))
    calls = jp.European(strike=[50.0, 130.0, 400.0], expiry=[[10.0], [30.0]])
    expected = peers.pricer(peers.precise_engine(model), calls)()
    assert_close(jp.price(model, calls, jp.Cosine()), expected, atol=1e-6)


def test_a_flat_list_keeps_its_order_whatever_its_grouping():
    rng = np.random.default_rng(0)
    terms = {"strike": rng.uniform(60, 150, 5000), "expiry": rng.choice([0.5, 1, 2, *rng.uniform(1, 9, 50)], 5000)}
    expected = jp.black_price(
        vol=0.2, forward=BLACK.forward(terms["expiry"]), discount=BLACK.discount(terms["expiry"]), **terms
    )
    assert_close(jp.price(BLACK, jp.European(**terms)), expected, atol=1e-11)
    assert jp.price(BLACK, jp.European(strike=[], expiry=1.0)).shape == (0,)
    assert jp.price(BLACK, jp.European(strike=0.0, expiry=1.0)) == pytest.approx(100.0)


def test_a_cap_has_one_flat_volatility_and_a_digital_none():
    model = dataclasses.replace(BLACK, volatility=jp.Constant(sigma=jp.Piecewise(until=[2.0], values=[0.01, 0.03])))
    cap = jp.YearOnYearCap(strike=0.04, expiry=5.0)
    flat = jp.with_parameters(BLACK, {"volatility.sigma": jp.implied_vol(model, cap)})
    assert jp.price(flat, cap) == pytest.approx(float(jp.price(model, cap)), rel=1e-11)
    assert np.isnan(jp.implied_vol(BLACK, jp.Digital(strike=100.0, expiry=1.0)))


def test_verbs_refuse_single_precision():
    with jax.enable_x64(False), pytest.raises(jp.InputError, match="jax_enable_x64 is off"):
        jp.price(BLACK, CALLS)


def test_paradiso_density_convergence():
    x = np.linspace(-5, 5, 11)
    errors = [
        abs(jp.cos_density(lambda u: jnp.exp(-(u**2) / 2), x, low=-10, high=10, terms=terms) - stats.norm.pdf(x)).max()
        for terms in (4, 8, 16, 32, 64)
    ]
    assert (np.diff(np.log(errors), 2)[:-1] < 0).all()
    assert errors[3] < 1e-6
    assert errors[4] < 1e-15
    levels = np.array([50.0, 100.0, 170.0])
    lognormal = stats.lognorm(0.2, scale=100 * np.exp(0.01)).pdf(levels)
    still = jp.with_parameters(HESTON, {"volatility.sigma": 0.0, "volatility.theta": 0.04})
    assert_close(jp.density(still, levels, 1.0), lognormal, atol=1e-11)


def test_pricing_greeks_and_calibration_lower_for_cuda():
    def lower(function, *arguments):
        return jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()

    leaves, tree = jax.tree.flatten(HYBRID)
    quotes = calibration.Quotes(expiry=CALLS.expiry, strike=CALLS.strike, vol=0.2)
    free = [describe_parameters(HYBRID)["volatility.v0"]]
    penalty = space.Penalty.of(free, np.zeros(1), 0, 0)
    problem = objective.Objective(HYBRID, quotes, free, space.Space.of(HYBRID, free, {}), penalty)
    modules = [
        lower(lambda leaves: jp.price(jax.tree.unflatten(tree, leaves), CALLS), leaves),
        lower(lambda leaves: jp.greeks(jax.tree.unflatten(tree, leaves), CALLS, "h1hw").gamma, leaves),
        lower(lambda starts: objective.descend(problem.structure, problem.inputs, starts, 10).point, np.ones((1, 1))),
    ]
    for module in modules:
        assert "stablehlo.cosine" in module
        assert "callback" not in module
        assert "lapack" not in module
