"""Simulated contracts: a path's cost, the Greeks', and the time to an error. `benchmark.py` prints these rows."""

import dataclasses
import warnings
from typing import Any

import jax
import numpy as np
import peers
import QuantLib as ql
from jaxpricer.engines.simulation.contracts.run import Deals, Simulator
from timing import Side, row

import jaxpricer as jp
from jaxpricer.cli import example_files
from jaxpricer.engines.bumps import Bumps
from jaxpricer.engines.simulation.contracts import chunk

BLACK = jp.Hybrid(spot=100.0, volatility=jp.Constant(sigma=0.2), domestic=jp.Rates(rate=0.05))
HESTON = dataclasses.replace(BLACK, volatility=jp.Heston(v0=0.04, kappa=2.5, theta=0.04, sigma=0.66, rho=-0.8))
NOTE = jp.PowerReverseDual(strike=80.0, expiry=30.0, gearing=0.1)


def cost_of_a_step() -> None:
    model = jp.load_model(example_files("piterbarg")["model.toml"])
    simulator = Simulator(model, jp.MonteCarlo(steps=12), lambda _: None)
    flat = jax.tree.map(np.atleast_1d, NOTE)
    tile = simulator.tile(Deals(flat, flat.dates()))
    path_steps = tile.grid.bridge.pull.size * simulator.settings.paths
    arguments = simulator.plan, model, tile, None
    price = Side(lambda: simulator.each_chunk(chunk.value_chunk, (*arguments, None), simulator.chunks))
    rng, normals = np.random.default_rng(0), np.empty(4 * simulator.settings.paths)
    drawn = Side(lambda: [rng.standard_normal(out=normals)[0] for _ in range(tile.grid.bridge.pull.size)])
    row(f"{path_steps / 1e6:.0f} million steps of Piterbarg's model", price, "NumPy, four normals for each", drawn)
    slopes = Side(
        lambda: simulator.each_chunk(chunk.slopes_of_chunk, (*arguments, Bumps.flat(model)), simulator.chunks)
    )
    row("Every first-order Greek on those", slopes, "our price on those", price)
    row("Every first-order Greek on those", slopes, "our default price", Side(lambda: jp.price(model, NOTE)))

    callable_note = dataclasses.replace(NOTE, callable_from=1.0)
    ours = Side(lambda: jp.evaluate(model, callable_note))
    row(f"A callable PRDC, to {1e4 * ours.value.error:.1f} bp", ours, "our price on those", price)


def fresh(option: Any) -> Side:
    return Side(lambda: (option.recalculate(), option.NPV())[1])


def barrier(engine: Any) -> Side:
    terms = ql.PlainVanillaPayoff(ql.Option.Call, 100.0), ql.EuropeanExercise(peers.TODAY + 365)
    option = ql.BarrierOption(ql.Barrier.UpOut, 135.0, 0.0, *terms)
    option.setPricingEngine(engine)
    return fresh(option)


def beside_quantlib() -> None:
    """A simulation's error is its miss on one seed, so it is only as good as its standard error."""
    process, heston = peers.black_scholes(BLACK), peers.heston(HESTON)
    knock_out = jp.Barrier(strike=100.0, expiry=1.0, upper=135.0)
    put = jp.American(strike=100.0, expiry=1.0, is_call=False)

    def ours(model: jp.Model, product: jp.Product, method: str = "auto") -> tuple[str, Side]:
        return f"standard error {jp.evaluate(model, product, method).error:.0e}", Side(
            lambda: jp.price(model, product, method)
        )

    def american(engine: Any) -> Side:
        return fresh(peers.american_put(100.0, 1.0, engine))

    exact = barrier(ql.AnalyticBarrierEngine(process))
    row("Black-Scholes barrier", ours(BLACK, knock_out)[1], "AnalyticBarrierEngine", exact, exact.value)
    noise, side = ours(BLACK, knock_out, "mc")
    theirs = ql.MCBarrierEngine(process, "ld", timeSteps=16, brownianBridge=True, requiredSamples=2**17, seed=1)
    row(f"The same by simulation, {noise}", side, "MCBarrierEngine, Sobol", barrier(theirs), exact.value)
    noise, side = ours(HESTON, knock_out)
    fine = barrier(ql.FdHestonBarrierEngine(heston, 400, 800, 100)).value
    row(
        f"Heston barrier, {noise}",
        side,
        "FdHestonBarrierEngine",
        barrier(ql.FdHestonBarrierEngine(heston, 100, 200, 50)),
        fine,
    )

    noise, side = ours(BLACK, put)
    exact = american(ql.QdFpAmericanEngine(process))
    theirs = ql.MCAmericanEngine(
        process,
        "pr",
        timeSteps=64,
        antitheticVariate=True,
        requiredSamples=2**16,
        seed=1,
        polynomOrder=3,
        nCalibrationSamples=2**14,
    )
    row(f"Black-Scholes American, {noise}", side, "MCAmericanEngine", american(theirs), exact.value)
    row(
        "The same",
        side,
        "FdBlackScholesVanillaEngine",
        american(ql.FdBlackScholesVanillaEngine(process, 400, 400)),
        exact.value,
    )
    noise, side = ours(HESTON, put)
    fine = american(ql.FdHestonVanillaEngine(heston, 400, 400, 100)).value
    row(f"Heston American, {noise}", side, "FdHestonVanillaEngine", american(ql.FdHestonVanillaEngine(heston)), fine)


def main() -> None:
    warnings.filterwarnings("ignore", "the time steps' bias")
    cost_of_a_step()
    beside_quantlib()
