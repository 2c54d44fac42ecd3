"""A model's numbers by their dotted names, which are their paths in the model file."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxpricer.errors import InputError, unknown
from jaxpricer.models.correlation import Correlation
from jaxpricer.models.hybrid import Hybrid
from jaxpricer.models.model import Model
from jaxpricer.models.rates import Rates
from jaxpricer.node import CORRELATION, Node, Piecewise, Range, Values, as_numbers, fields_of, namespace

AnyModel = TypeVar("AnyModel", bound=Model)
Visitor = Callable[[str, Values, Range], Values]
_FILE_ORDER = ("spot", "volatility", "domestic", "foreign", "correlation", "jumps", "forwards", "libor")


class Parameter(NamedTuple):
    value: Values
    allowed: Range


def _visit_numbers(name: str, values: Values, allowed: Range, visitor: Visitor, is_list: bool) -> Values:
    if not is_list:
        return visitor(name, values, allowed)
    old = [values[..., n][()] for n in range(values.shape[-1])]
    new = [visitor(f"{name}.{n}", value, allowed) for n, value in enumerate(old)]
    if all(a is b for a, b in zip(old, new, strict=True)):
        return values
    xp = namespace(new)
    return xp.stack(xp.broadcast_arrays(*new), -1)


def _visit(node: Any, prefix: str, visitor: Visitor) -> Any:
    """A copy of `node`, unchecked, with each number replaced by what the visitor makes of it."""
    if isinstance(node, Correlation):
        named = zip(node.pairs, node.values, strict=True)
        return node._with(values=tuple(visitor(prefix + ".".join(pair), value, CORRELATION) for pair, value in named))
    fields = sorted(
        fields_of(node), key=lambda field: _FILE_ORDER.index(field.name) if field.name in _FILE_ORDER else 9
    )
    changes: dict[str, Any] = {}
    for field in fields:
        value, name, allowed = getattr(node, field.name), prefix + field.name, field.metadata.get("range")
        if isinstance(value, Piecewise) and allowed is not None:
            changes[field.name] = value._with(
                values=_visit_numbers(f"{name}.values", value.values, allowed, visitor, True)
            )
        elif isinstance(value, Node):
            changes[field.name] = _visit(value, f"{name}.", visitor)
        elif isinstance(node, Rates) and field.name == "factors":
            changes["factors"] = tuple(_visit(item, f"{prefix[0]}{n + 1}.", visitor) for n, item in enumerate(value))
        elif allowed is not None and value is not None and field.name != "times":
            changes[field.name] = _visit_numbers(name, value, allowed, visitor, field.metadata["is_list"])
    return node._with(**changes)


def described(model: Model) -> dict[str, Parameter]:
    found = {}

    def note(name: str, value: Values, allowed: Range) -> Values:
        found[name] = Parameter(value, allowed)
        return value

    _visit(model, "", note)
    return found


def parameters(model: Model) -> dict[str, Values]:
    """Every number of the model but its times, by dotted name.

    >>> import jaxpricer as jp
    >>> list(jp.parameters(jp.Hybrid(spot=1.0, volatility=jp.Constant(sigma=0.1), domestic=jp.Rates(rate=0.02))))
    ['spot', 'volatility.sigma', 'domestic.rate', 'foreign.rate']
    """
    return {name: parameter.value for name, parameter in described(model).items()}


def check_single(model: Model) -> None:
    for name, value in parameters(model).items():
        if np.ndim(value):
            raise InputError(f"{name} has the shape {np.shape(value)}; for a stack of models, use jax.vmap")


def resolve(model: AnyModel, names: list[str]) -> tuple[AnyModel, list[str]]:
    """The names as the model spells them, and the model with any that it only implied: a scale, or a correlation."""
    known, spelled = described(model), []
    for name in names:
        head, *pair = name.split(".")
        if head == "correlation" and sorted(pair) == ["index", "vol"]:
            name = "volatility.rho"
        elif head == "correlation" and name not in known and isinstance(model, Hybrid):
            swapped = ".".join([head, *pair[::-1]])
            if swapped not in known:
                given = dict(zip(model.correlation.pairs, model.correlation.values, strict=True))
                model = model._with(correlation=Correlation.read({**given, tuple(pair): 0.0}, model._names))
            name = swapped if swapped in known else name
        elif name == "volatility.scale" and getattr(model.volatility, "scale", 1) is None:
            model = model._with(volatility=model.volatility._with(scale=np.float64(1)))
        known = known if name in known else described(model)
        if name not in known:
            raise unknown("parameter", name, known)
        spelled.append(name)
    return model, spelled


def replaced(model: AnyModel, values: Mapping[str, Values]) -> AnyModel:
    """`with_parameters` without its checks, for names as the model spells them."""
    return _visit(model, "", lambda name, value, _: values.get(name, value))


def with_parameters(model: AnyModel, values: Mapping[str, Values]) -> AnyModel:
    """A copy of the model with these numbers, by dotted name. Concrete values are checked; traced ones may be given."""
    model, names = resolve(model, list(values))
    if len(set(names)) < len(names):
        raise InputError(f"{max(names, key=names.count)} is given twice")
    known = described(model)
    numbers = {name: as_numbers(name, v, known[name].allowed) for name, v in zip(names, values.values(), strict=True)}
    model = replaced(model, numbers)
    model._check()
    return model
