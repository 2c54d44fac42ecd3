"""Programs written against release f760773, through each documented way to extend its simulation.

`programs-f760773.json` is what this printed on that release: each one's price and standard error.
"""

import json

import jax
import jax.numpy as jnp
import numpy as np

import jaxpricer as jp
from jaxpricer.core import Role, number
from jaxpricer.models import Dynamics, Observation
from jaxpricer.products import Event, PathProduct, dates_back_from

FX = jp.Hybrid(
    spot=100.0,
    volatility=jp.Constant(sigma=0.15),
    domestic=jp.Rates(rate=0.03, factors=[jp.Factor(mean_reversion=0.05, sigma=0.01)]),
    foreign=jp.Rates(rate=0.01),
    correlation={"index.d1": 0.4},
)
FEW = jp.MonteCarlo(paths=2**14, steps=4)


class CallableDigital(jp.Contract):
    """The manual's own example."""

    holder_exercises = False
    expiry: float = number(role=Role.TIME)
    level: float = number()

    def dates(self):
        return dates_back_from(self.expiry, 1.0)

    def may_be_exercised(self):
        return True

    def on_date(self, market, memory):
        pays = 0.06 * market.is_above(self.level) + jnp.where(market.is_last, 1.0, 0.0)
        return Event(pays, exercise=1.0, may_exercise=~market.is_last)


class ReadsEverything(jp.Contract):
    """It uses every field of `Market` and `Move`."""

    expiry: float = number(role=Role.TIME)

    def dates(self):
        return dates_back_from(self.expiry, 0.5)

    def start(self, market):
        return jnp.ones_like(market.index), 0 * market.index, market.log_index, market.floating_coupon(market.next_date)

    def on_step(self, move, memory):
        inside, variance, *rest = memory
        inside *= move.stays_above(70.0) * move.stays_below(140.0)
        return inside, variance + move.discount * (move.variance + (move.log_after - move.log_before) ** 2), *rest

    def on_date(self, market, memory):
        inside, variance, first, coupon = memory
        bonds = market.bond(market.dates + 2).mean(0) + market.foreign_bond(market.time + 1)
        seen = market.volatility + market.factors[0] + market.deviation + market.projection_spread + market.discount
        pays = inside * (market.number + 1) + variance + market.log_index - first + coupon + bonds + seen
        return Event(pays, (inside, variance, first, market.floating_coupon(market.next_date)))


class BestYear(PathProduct):
    def path_payoff(self, ratios, lengths):
        return jnp.where(lengths > 0, ratios - 1, 0.0).max().clip(0.0)


class EulerSteps(Dynamics):
    knots = np.zeros(0)
    normals = 1

    def __init__(self, model):
        self.model = model

    def start(self, paths):
        return {"level": jnp.ones(paths)}

    def stepper(self, time, dt):
        return lambda state, normals: {"level": state["level"] + self.model.sigma * jnp.sqrt(dt) * normals[0]}

    def observe(self, state, time):
        one = jnp.ones_like(state["level"])
        return Observation(self.model.forward(time) * state["level"], self.model.discount(time) * one, 0 * one)


class NormalModel(jp.Model):
    """The index over its forward is a Brownian motion."""

    sigma: float = number()

    def transform(self, dates, resolution):
        raise jp.InputError("it has only paths")

    def dynamics(self, scheme):
        return EulerSteps(self)


NORMAL = NormalModel(spot=100.0, domestic=jp.Rates(rate=0.03), sigma=0.1)
CALL = jp.European(strike=105.0, expiry=2.0)


def from_paths(model):
    paths = jp.simulate(model, [2.0, 1.0], FEW)
    return paths.estimate(paths.discount[:, 0] * jnp.maximum(paths.index[:, 0] - paths.index[:, 1], 0))


PROGRAMS = {
    "a callable contract": lambda: jp.evaluate(FX, CallableDigital(expiry=5.0, level=90.0), FEW),
    "every field": lambda: jp.evaluate(FX, ReadsEverything(expiry=2.0), FEW),
    "a path product": lambda: jp.evaluate(FX, BestYear(expiry=3.0), FEW),
    "a control variate": lambda: jp.evaluate(FX, CALL, jp.MonteCarlo(paths=2**14, control_variate=True)),
    "no antithetic pairs": lambda: jp.evaluate(FX, CALL, jp.MonteCarlo(paths=9999, antithetic=False)),
    "everything traced": lambda: jax.jit(jp.evaluate)(FX, CALL, FEW),
    "a model's own dynamics": lambda: jp.evaluate(NORMAL, CALL, FEW),
    "their paths": lambda: from_paths(NORMAL),
    "the hybrid's paths": lambda: from_paths(FX),
}

if __name__ == "__main__":
    print(json.dumps({name: [float(each) for each in program()[:2]] for name, program in PROGRAMS.items()}, indent=1))
