"""The first stage. The leverage will take up its misfit, so it keeps to parameters that a desk would find ordinary."""

from collections.abc import Callable

import numpy as np

from calibration.fitting.objective import Objective
from calibration.fitting.rounds import Pull, Rounds
from calibration.fitting.space import Penalty
from jaxpricer import Hybrid, Model, parameters
from jaxpricer.core import Role
from jaxpricer.models import Parameter, describe_parameters, with_unchecked_parameters
from jaxpricer.runtime import beside_compilation

_PULL = 0.7  # the share of the misfit that a factor of e from an ordinary value is worth
_MOST_PASSES = 3
_TOO_STIFF = 2.0  # times what the misfit calls for


def _field(parameter: Parameter) -> str | None:
    """The volatility's field to which it belongs, if any."""
    owner, _, rest = parameter.name.partition(".")
    return rest.partition(".")[0] if owner == "volatility" else None


def within_ordinary_ranges(model: Model, free: list[Parameter]) -> tuple[Model, list[Parameter]]:
    """The free parameters with those ranges to search, and the model with its start inside them."""
    assert isinstance(model, Hybrid)
    ranges = model.volatility.ordinary_ranges
    narrowed = []
    for parameter in free:
        if (search := ranges.get(_field(parameter) or "")) is not None:
            parameter = parameter._replace(value=parameter.value.clip(search.low, search.high), search=search)
        narrowed.append(parameter)
    return with_unchecked_parameters(model, {each.name: each.value for each in narrowed}), narrowed


def _distance_from_ordinary(objective: Objective) -> Penalty:
    """In logs. The ranges' units are so small that a coordinate is the log of twice the value over the unit."""
    model = objective.model
    assert isinstance(model, Hybrid)
    values = parameters(model)
    everything = describe_parameters(model).values()
    rows = []
    targets = []
    for powers, ordinary_value in model.volatility.ordinary_products(objective.quotes.kind.usual_kappa):
        row = np.zeros(len(objective.names))
        target = np.log(ordinary_value)
        for field, power in powers.items():
            pieces = [parameter.name for parameter in everything if _field(parameter) == field]
            for name in pieces:
                if name in objective.names:
                    place = objective.names.index(name)
                    row[place] = power / len(pieces)
                    target -= power / len(pieces) * np.log(objective.space.unit[place] / 2)
                else:
                    target -= power / len(pieces) * np.log(max(float(values[name]), 1e-300))
        is_usable = row.any() and abs(target) < 100  # not if a factor is held at 0
        rows.append(row * is_usable)
        targets.append(target * is_usable)
    is_skew = np.array([parameter.role is Role.SKEW for parameter in objective.free])
    rows.append(is_skew / max(is_skew.sum(), 1))
    return Penalty(np.array(rows), np.array([*targets, 0.0]))


class OrdinaryRounds(Rounds):
    """They pull towards ordinary parameters in proportion to the misfit, so a model that can match its quotes does."""

    precedes_leverage = True

    def run(self, warm_ups: list[Penalty], tell: Callable[[str], None]) -> None:
        objective = self.objective
        given = objective.inputs.penalty
        distance = _distance_from_ordinary(objective)

        first_row = objective.rows + len(given.target)

        def pull_by(misfit: np.ndarray) -> None:
            self.pull = Pull(slice(first_row, first_row + len(distance.target)), misfit)
            strength = _PULL * np.linalg.norm(misfit)
            matrix = np.vstack([given.matrix, strength * distance.matrix])
            target = np.append(given.target, strength * distance.target)
            objective.inputs = objective.inputs._replace(penalty=Penalty(matrix, target))

        tell("compiling, and fitting ordinary parameters")
        pull_by(np.zeros(objective.rows))
        with beside_compilation(*objective.warm_ups()):
            misfit = np.nan_to_num(self._descend(self.max_iterations).residuals[: objective.rows])
        for _ in range(_MOST_PASSES):
            pull_by(misfit)
            self.best = None
            super().run(warm_ups, tell)
            assert self.best is not None
            # The first misfit was that of the fast approximation, part of which may be its own bias.
            true_misfit = np.nan_to_num(objective.weights(self.adjustments) * self.best.true.errors)
            if np.linalg.norm(misfit) <= _TOO_STIFF * np.linalg.norm(true_misfit):
                return
            misfit = true_misfit
