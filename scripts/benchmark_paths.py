"""Simulated contracts: a path's cost, the Greeks', and the time to an error. `benchmark.py` prints these rows."""

import dataclasses
from typing import Any
from unittest import mock

import numpy as np
import peers
import QuantLib as ql
from timing import Side, row

import jaxpricer as jp
from jaxpricer.cli import example_files
from jaxpricer.engines.contract_book import flattened
from jaxpricer.engines.grid.engine import GridEngine
from jaxpricer.engines.simulation.contracts.tile import Tile
from jaxpricer.engines.simulation.contracts.valuation import ContractTask
from jaxpricer.engines.simulation.gradient import GradientTask
from jaxpricer.engines.simulation.launches import Runs, run_means, sequential_steps
from jaxpricer.runtime import devices

BLACK = jp.Hybrid(spot=100.0, volatility=jp.Constant(sigma=0.2), domestic=jp.Rates(rate=0.05))
HESTON = dataclasses.replace(BLACK, volatility=jp.Heston(v0=0.04, kappa=2.5, theta=0.04, sigma=0.66, rho=-0.8))
NOTE = jp.PowerReverseDual(strike=80.0, expiry=30.0, gearing=0.1)


def bare_pass(model: jp.Model) -> tuple[ContractTask, Runs]:
    """The note's default paths, without its control variate or the coarser steps that show its bias."""
    settings = jp.MonteCarlo(steps=12)
    note = flattened(NOTE)
    experiment = Tile(model, settings, note, note.dates(), lambda _: None).experiment(1)
    return experiment.task, Runs.of(experiment.task.simulation, settings.key, settings.paths, experiment.least_runs)


def steps_in_sequence() -> None:
    model = jp.load_model(example_files("piterbarg")["model.toml"])
    print(
        "\n| Sizes for | Paths that step together | Time steps in sequence | Expiries in one PDE |\n|---|--:|--:|--:|"
    )
    for name, sizes in ("A CPU", devices.CPU_SIZES), ("An accelerator", devices.ACCELERATOR_SIZES):
        with devices.using_sizes(sizes):
            task, runs = bare_pass(model)
            together = min(runs.width * runs.paths_in_a_chunk, runs.paths)
            print(f"| {name} | {together:,} | {sequential_steps(task, runs):,} | {max(sizes.pde_rows)} |")


def cost_of_a_step() -> None:
    model = jp.load_model(example_files("piterbarg")["model.toml"])
    task, runs = bare_pass(model)
    steps = int(task.simulation.grid.steps.sum())
    price = Side(lambda: run_means(task, runs))
    rng = np.random.default_rng(0)
    normals = np.empty(4 * runs.paths)
    drawn = Side(lambda: [rng.standard_normal(out=normals)[0] for _ in range(steps)])
    row(
        f"{steps * runs.paths / 1e6:.0f} million steps of Piterbarg's model",
        price,
        "NumPy, four normals for each",
        drawn,
    )
    gradient = Side(lambda: run_means(GradientTask.of(task, model), runs))
    row("Every first-order Greek on those", gradient, "our price on those", price)
    row("Every first-order Greek on those", gradient, "our default price", Side(lambda: jp.price(model, NOTE)))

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


@mock.patch.object(GridEngine, "supports", lambda *_: False)  # so that `auto` simulates
def beside_quantlib() -> None:
    """A simulation's error is its miss on one seed, so it is only as good as the error in its row's name."""
    process, heston = peers.black_scholes(BLACK), peers.heston(HESTON)
    knock_out = jp.Barrier(strike=100.0, expiry=1.0, upper=135.0)
    put = jp.American(strike=100.0, expiry=1.0, is_call=False)

    def ours(model: jp.Model, product: jp.Product, method: str = "auto") -> tuple[str, Side]:
        return f"error {jp.evaluate(model, product, method).error:.0e}", Side(lambda: jp.price(model, product, method))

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
    cost_of_a_step()
    beside_quantlib()
    steps_in_sequence()
