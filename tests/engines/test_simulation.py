import dataclasses

import jax
import numpy as np
import pytest
import reproduce
from support import BLACK, HESTON, assert_close, assert_price, assert_within_errors, reference_model

import jaxpricer as jp

CALLS = jp.European(strike=[80.0, 100.0, 130.0], expiry=2.0)


@pytest.mark.parametrize("scheme", ["qe", "euler"])
def test_schemes_agree_with_the_transform_also_without_volatility_of_variance(scheme):
    for sigma in 0.0, 0.4, 0.9:
        model = jp.with_parameters(HESTON, {"volatility.sigma": sigma})
        found = jp.evaluate(model, CALLS, jp.MonteCarlo(scheme=scheme, steps=128))
        assert_price(found, jp.price(model, CALLS), cap=0.05, scores=3)


def test_the_standard_error_is_the_scatter_between_keys():
    runs = [jp.evaluate(BLACK, CALLS, jp.MonteCarlo(key=key, paths=8192, steps=1)) for key in range(300)]
    scatter = np.std([run.price for run in runs], 0)
    assert_close(np.sqrt(np.mean([run.error**2 for run in runs], 0)), scatter, rtol=0.15)
    assert_within_errors(np.mean([run.price for run in runs], 0), scatter / 300**0.5, jp.price(BLACK, CALLS), 3e-3)


def test_rate_steps_are_exact_however_long():
    model = reference_model("constant volatility, three")
    paths = jp.simulate(model, [10.0, 0.0], jp.MonteCarlo(key=jax.random.key(3), steps=1, paths=500_000))
    assert paths.index[:, 1] == pytest.approx(1.3)
    for payoff, expected in (1.0, model.discount(10.0)), (paths.index[:, 0], 1.3 * model.foreign_discount(10.0)):
        mean, error = paths.estimate(paths.discount[:, 0] * payoff)
        assert_within_errors(mean, error, expected, cap=1e-3 * expected, scores=3)


@pytest.mark.slow
def test_control_variate_reduces_variance_no_less_than_van_haastrecht_pelsser_table_2():
    model = reproduce.equity((0.09, 2.0, 0.09, 1.0, -0.3), (0.04, 0.0, 0.03, 0.007), {"index.d1": 0.5})
    call = jp.European(strike=model.forward(3.0), expiry=3.0)
    result, reduction = reproduce.controlled(model, call)
    assert reduction > reproduce.TABLE_2[0.5]
    assert_price(result, jp.price(model, call), cap=1e-3 * result.price, scores=3)


def test_derivatives_are_refused_where_they_would_be_biased():
    def of_traced_dates(model, calls):
        return jp.price(model, calls, "mc").sum()

    for attempt in (
        lambda: jp.greeks(reference_model("Mercurio-Moreni"), jp.YearOnYearCap(strike=0.02, expiry=2.0), "mc"),
        lambda: jax.jit(jax.grad(of_traced_dates))(BLACK, CALLS),
        lambda: jax.grad(lambda model: jp.simulate(model, 1.0).index.mean())(BLACK),
    ):
        with pytest.raises(jp.InputError, match="refused"):
            attempt()


def test_memory_does_not_grow_with_the_paths():
    def memory(paths):
        price = jax.jit(lambda model: jp.price(model, CALLS, jp.MonteCarlo(paths=paths)))
        return price.lower(BLACK).compile().memory_analysis().temp_size_in_bytes

    assert memory(2**24) <= 1.05 * memory(2**16)


def test_limited_price_index_swap_at_its_limits():
    model = dataclasses.replace(BLACK, volatility=jp.Constant(sigma=0.02))
    swaps = jp.LimitedPriceIndexSwap(strike=0.02, expiry=4.0, floor=[-1.0, 0.01, 0.0], cap=[10.0, 0.01, 0.04])
    found = jp.evaluate(model, swaps, jp.MonteCarlo(paths=2**18))
    # With certain rates the years are independent, so each contributes a collar.
    floor, cap = jp.black_price(vol=0.02, forward=np.exp(0.03), strike=[1.0, 1.04], expiry=1.0)
    expected = np.exp(-0.12) * (np.array([np.exp(0.03), 1.01, 1 + floor - cap]) ** 4 - 1.02**4)
    assert_price(found, expected, cap=1e-4, allowance=1e-12, scores=3)
    with pytest.raises(jp.InputError, match="needs the method 'mc'"):
        jp.price(model, swaps)
