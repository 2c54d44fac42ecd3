"""`vmap` over models, and a 64-bit scope in a 32-bit program."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxpricer as jp

pytestmark = pytest.mark.slow
OPTIONS = jp.European(strike=np.linspace(0.5, 1.5, 11)[None], expiry=np.array([[0.1], [0.5], [2.0]]))


def vols(numbers):
    volatility = jp.Heston(**dict(zip(("v0", "kappa", "theta", "sigma", "rho"), numbers, strict=True)))
    return jp.implied_vol(jp.Hybrid(spot=1.0, volatility=volatility, domestic=jp.Rates(rate=0.0)), OPTIONS)


def test_traced_wings_have_the_eager_volatilities_and_their_derivatives():
    models = np.random.default_rng(0).uniform([0.01, 0.2, 0.01, 0.1, -0.95], [0.25, 5, 0.25, 1.5, 0], (200, 5))
    found = jax.jit(jax.vmap(vols))(models)
    assert np.isfinite(found).all()
    np.testing.assert_allclose(found[:5], [vols(numbers) for numbers in models[:5]], rtol=1e-7)
    slopes = jax.jit(jax.vmap(jax.grad(lambda numbers: vols(numbers)[0, -1])))(models[:2])
    step = 1e-6 * np.eye(5)[3]
    change = vols(models[0] + step) - vols(models[0] - step)
    np.testing.assert_allclose(slopes[0, 3], change[0, -1] / 2e-6, rtol=1e-5)


def test_a_32_bit_program_prices_in_a_64_bit_scope():
    program = """
import jax, jax.numpy as jnp, jaxpricer as jp
with jax.enable_x64(True):
    model = jp.Hybrid(spot=100.0, volatility=jp.Constant(sigma=0.2), domestic=jp.Rates(rate=0.03))
    call = jp.European(strike=100.0, expiry=1.0)
    puts = jp.American(strike=jnp.linspace(100, 110, 70), expiry=1.0, is_call=False)
    print(jp.price(model, call), jax.jit(jp.price)(model, call), jp.price(model, puts)[0])
print(jnp.ones(1).dtype)
"""
    environment = os.environ | {"JAX_ENABLE_X64": "0"}
    words = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True, text=True)
    *prices, kind = words.stdout.split() or [words.stderr]
    assert kind == "float32"
    np.testing.assert_allclose(list(map(float, prices[:2])), 9.413403383853016, rtol=1e-12)
    assert float(prices[2]) == pytest.approx(6.743, abs=5e-3)
