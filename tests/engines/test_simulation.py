import dataclasses

import jax
import numpy as np
import pytest
import reproduce
from support import BLACK, HESTON, reference_model

import jaxpricer as jp

CALLS = jp.European(strike=[80.0, 100.0, 130.0], expiry=2.0)


@pytest.mark.parametrize("scheme", ["qe", "euler"])
def test_schemes_agree_with_the_transform_also_without_volatility_of_variance(scheme):
    for sigma in 0.0, 0.4, 0.9:
        model = jp.with_parameters(HESTON, {"volatility.sigma": sigma})
        found = jp.evaluate(model, CALLS, jp.MonteCarlo(scheme=scheme, steps=128))
        assert (abs(found.price - jp.price(model, CALLS)) < 3 * found.error).all()


def test_the_standard_error_is_the_scatter_between_keys():
    runs = [jp.evaluate(BLACK, CALLS, jp.MonteCarlo(key=key, paths=2000, steps=1)) for key in range(1000)]
    scores = np.array([(run.price - jp.price(BLACK, CALLS)) / run.error for run in runs])
    assert abs(scores.std(0) - 1).max() < 0.07
    # The payoff's skew lowers the mean score by up to 0.05.
    assert abs(scores.mean(0)).max() < 0.05 + 3 / np.sqrt(1000)


def test_rate_steps_are_exact_however_long():
    model = reference_model("constant volatility, three")
    paths = jp.simulate(model, [10.0, 0.0], jp.MonteCarlo(key=jax.random.key(3), steps=1, paths=200_000))
    assert paths.index[:, 1] == pytest.approx(1.3)
    for payoff, expected in (1.0, model.discount(10.0)), (paths.index[:, 0], 1.3 * model.foreign_discount(10.0)):
        mean, error = paths.estimate(paths.discount[:, 0] * payoff)
        assert abs(mean - expected) < 3 * error


@pytest.mark.slow
def test_control_variate_reduces_variance_no_less_than_van_haastrecht_pelsser_table_2():
    model = reproduce.equity((0.09, 2.0, 0.09, 1.0, -0.3), (0.04, 0.0, 0.03, 0.007), {"index.d1": 0.5})
    call = jp.European(strike=model.forward(3.0), expiry=3.0)
    result, reduction = reproduce.controlled(model, call)
    assert reduction > reproduce.TABLE_2[0.5]
    assert abs(result.price - jp.price(model, call)) < 3 * result.error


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

    assert memory(2**24) <= 1.05 * memory(2**14)


def test_limited_price_index_swap_at_its_limits():
    model = dataclasses.replace(BLACK, volatility=jp.Constant(sigma=0.02))
    swaps = jp.LimitedPriceIndexSwap(strike=0.02, expiry=4.0, floor=[-1.0, 0.01, 0.0], cap=[10.0, 0.01, 0.04])
    found = jp.evaluate(model, swaps, "mc")
    # With certain rates the years are independent, so each contributes a collar.
    floor, cap = jp.black_price(vol=0.02, forward=np.exp(0.03), strike=[1.0, 1.04], expiry=1.0)
    expected = np.exp(-0.12) * (np.array([np.exp(0.03), 1.01, 1 + floor - cap]) ** 4 - 1.02**4)
    assert (abs(found.price - expected) < 3 * found.error + 1e-12).all()
    with pytest.raises(jp.InputError, match="needs the method 'mc'"):
        jp.price(model, swaps)
