"""JAX's transformations and settings, which a library must not get in the way of."""

import dataclasses

import jax
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec
from support import BLACK, HESTON, HYBRID, assert_close, reference_model

import jaxpricer as jp

CALLS = jp.European(strike=[80.0, 100.0, 120.0], expiry=2.0)
CAP = jp.YearOnYearCap(strike=0.02, expiry=3.0)
SCHOBEL_ZHU = dataclasses.replace(HYBRID, volatility=jp.SchobelZhu(vol0=0.2, kappa=1.0, theta=0.2, sigma=0.1, rho=-0.5))
SIMULATION = jp.MonteCarlo(paths=1000)
FEW_STEPS = jp.MonteCarlo(paths=256, steps=2)


def sharded(function):
    return jax.shard_map(
        function, mesh=Mesh(jax.devices()[:1], "d"), in_specs=PartitionSpec("d"), out_specs=PartitionSpec("d")
    )


WORK = {
    "cosine": (HESTON, lambda model: jp.price(model, CALLS)),
    "h1hw": (HYBRID, lambda model: jp.price(model, CALLS, "h1hw")),
    "pde": (HYBRID, lambda model: jp.price(model, CALLS)),
    "contour": (HESTON, lambda model: jp.implied_vol(model, CALLS, "contour")),
    "schobel-zhu caps": (SCHOBEL_ZHU, lambda model: jp.implied_vol(model, CAP)),
    "mercurio-moreni": (reference_model("Mercurio-Moreni"), lambda model: jp.price(model, CAP)),
    "greeks": (HESTON, lambda model: jp.greeks(model, CALLS).vanna),
    "gradient": (HYBRID, lambda model: jax.grad(lambda m: jp.price(m, CALLS, "h1hw").sum())(model).volatility.rho),
    "simulation": (HYBRID, lambda model: jp.price(model, CALLS, SIMULATION)),
    "grid": (HESTON, lambda model: jp.price(model, jp.American(strike=100.0, expiry=1.0, is_call=False))),
    "forward equation": (HESTON, lambda model: jp.price(model, CALLS, "grid")),
    "exercise": (HYBRID, lambda model: jp.price(model, jp.Bermudan(strike=100.0, expiry=1.0, period=0.5), SIMULATION)),
}


@pytest.mark.parametrize("name", WORK)
@pytest.mark.parametrize("varying", ["spot", "volatility.kappa"])
def test_all_work_passes_the_checks_of_shard_map(name, varying):
    model, work = WORK[name]
    value = np.array([jp.parameters(model).get(varying, 100.0)])
    if model.spot is None:
        model = dataclasses.replace(model, spot=100.0)
    shape = jax.eval_shape(sharded(lambda value: work(jp.with_parameters(model, {varying: value[0]}))[None]), value)
    assert shape.shape[0] == 1


def test_strikes_shard_over_devices():
    prices = jax.jit(sharded(lambda strike: jp.price(HESTON, jp.European(strike=strike, expiry=2.0))))(CALLS.strike)
    assert_close(prices, jp.price(HESTON, CALLS), atol=2e-6)


@pytest.mark.parametrize(
    ("model", "work"),
    [
        pytest.param(BLACK, lambda model: jp.implied_vol(model, CALLS), id="black"),
        *(pytest.param(*WORK[name], id=name, marks=pytest.mark.slow) for name in ("cosine", "h1hw")),
        pytest.param(HYBRID, lambda model: jp.price(model, CALLS, FEW_STEPS), id="simulation", marks=pytest.mark.slow),
    ],
)
def test_calls_work_with_jit_disabled(model, work):
    expected = work(model)
    with jax.disable_jit():
        found = work(model)
    assert isinstance(found, jax.Array)
    assert_close(found, expected, rtol=1e-11)


def test_a_seed_follows_the_default_random_generator():
    def price(key):
        return float(jp.price(BLACK, CALLS, jp.MonteCarlo(key=key, paths=1000, steps=1))[0])

    usual = price(7)
    with jax.default_prng_impl("rbg"):
        assert price(7) == price(jax.random.key(7)) != usual
    assert price(7) == usual
