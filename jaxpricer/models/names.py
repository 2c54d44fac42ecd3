"""A model's numbers by their dotted names, which are their paths in the model file."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxpricer.core.errors import InputError, unknown
from jaxpricer.core.fields import CORRELATION_SEARCH, Field, Role, Search, fields_of
from jaxpricer.core.named import Named
from jaxpricer.core.node import Node, SomeNode, with_fields
from jaxpricer.core.piecewise import Piecewise
from jaxpricer.core.ranges import CORRELATION, Range, as_numbers
from jaxpricer.core.types import ArrayLike, is_traced, namespace
from jaxpricer.models.correlation import Correlation
from jaxpricer.models.gaussian import FactorModel
from jaxpricer.models.model import Model, SomeModel


class Parameter(NamedTuple):
    """One number of a model, with what its field declares."""

    name: str
    value: Array
    allowed: Range
    role: Role
    search: Search
    series: str
    """The name of the list or the piecewise parameter of which it is an entry; otherwise its own."""


class _Visitor(NamedTuple):
    replace: Callable[[Parameter], ArrayLike]
    lists: set[str] | None = None
    """The names of the only lists whose entries it must see. None for all."""


def parameters(model: Model) -> dict[str, Array]:
    """Every number of a model but its times and knots. Greeks, calibration and scenarios use the same names.

    Args:
        model: A model, or the tree of sensitivities that `jax.grad` makes of one.

    Returns:
        The values by dotted name: the path in the model file, with the factors as `d1`, `f1` and so on, and the
        entries of lists counted from 0, as in `volatility.sigma.values.1`.

    Examples:
        >>> import jaxpricer as jp
        >>> list(jp.parameters(jp.Hybrid(spot=1.0, volatility=jp.Constant(sigma=0.1), domestic=jp.Rates(rate=0.02))))
        ['spot', 'volatility.sigma', 'domestic.rate', 'foreign.rate']
    """
    return {name: parameter.value for name, parameter in describe_parameters(model).items()}


def with_parameters(model: SomeModel, values: Mapping[str, ArrayLike]) -> SomeModel:
    """A copy of a model with other numbers.

    Args:
        model: The model to copy.
        values: By dotted name. Concrete ones are checked, and traced ones may be given. A correlation or a
            `volatility.scale` that the model leaves out is added.

    Returns:
        A model of the same class.

    Examples:
        >>> import jaxpricer as jp
        >>> model = jp.Hybrid(spot=1.0, volatility=jp.Constant(sigma=0.1), domestic=jp.Rates(rate=0.02))
        >>> jp.with_parameters(model, {"volatility.sigma": 0.3}).volatility
        Constant(sigma=0.3)
    """
    if not values:
        model.check()
        return model
    model, names = resolve_names(model, list(values))
    if len(set(names)) < len(names):
        raise InputError(f"{max(names, key=names.count)} is given twice")
    known = describe_parameters(model)
    given = zip(names, values.values(), strict=True)
    checked = {name: as_numbers(name, value, known[name].allowed) for name, value in given}
    model = with_unchecked_parameters(model, checked)
    model.check()
    return model


def with_unchecked_parameters(model: SomeModel, values: Mapping[str, ArrayLike]) -> SomeModel:
    """`with_parameters` without its checks, for names as the model spells them."""
    lists = {name.rpartition(".")[0] for name in values}
    return _visit(model, "", _Visitor(lambda parameter: values.get(parameter.name, parameter.value), lists))


def describe_parameters(model: Model) -> dict[str, Parameter]:
    """Kept on a concrete model, of which a fit asks it many times."""
    if "_described" in vars(model):
        return dict(vars(model)["_described"])
    found = {}

    def note(parameter: Parameter) -> Array:
        found[parameter.name] = parameter
        return parameter.value

    _visit(model, "", _Visitor(note))
    if not any(isinstance(parameter.value, jax.core.Tracer) for parameter in found.values()):
        vars(model)["_described"] = dict(found)
    return found


def names_in_whole(model: SomeModel, part_of: Callable[[SomeModel], Model]) -> dict[str, str]:
    """What a model calls each number of another that is made from its parts, found by numbering them."""
    names = list(parameters(model))
    numbered = with_unchecked_parameters(model, {name: np.float64(n) for n, name in enumerate(names, 1)})
    return {own: names[round(float(n)) - 1] for own, n in parameters(part_of(numbered)).items() if n}


def check_single(model: Model) -> None:
    # Only shapes are taken from a traced model, which adds nothing to its program.
    for name, value in (jax.eval_shape(parameters, model) if is_traced(model) else parameters(model)).items():
        if np.shape(value):
            raise InputError(f"{name} has the shape {np.shape(value)}; for a stack of models, use jax.vmap")


def resolve_names(model: SomeModel, names: list[str]) -> tuple[SomeModel, list[str]]:
    """The model with any of these that it only implied, and the names as it spells them."""
    known = describe_parameters(model)
    spelled = []
    for name in names:
        if name not in known:
            model, name = _make_explicit(model, name)
            known = describe_parameters(model)
        if name not in known:
            raise unknown("parameter", name, known)
        spelled.append(name)
    return model, spelled


def _make_explicit(model: SomeModel, name: str) -> tuple[SomeModel, str]:
    """A scale that is left out is 1, and a correlation is 0 or is given in the other order."""
    if name == "volatility.scale" and model.volatility and getattr(model.volatility, "scale", 1) is None:
        return with_fields(model, volatility=with_fields(model.volatility, scale=np.float64(1))), name
    prefix, *pair = name.split(".")
    if prefix != "correlation" or not isinstance(model, FactorModel):
        return model, name
    if sorted(pair) == ["index", "vol"]:
        return model, "volatility.rho"
    if tuple(pair[::-1]) in model.correlation.pairs:
        return model, ".".join([prefix, *pair[::-1]])
    widened = Correlation.read({**model.correlation.as_dict(), tuple(pair): 0.0}, model.brownian_motions)
    return with_fields(model, correlation=widened), name


def _visit(node: SomeNode, prefix: str, visitor: _Visitor, factor_prefix: str = "") -> SomeNode:
    """`node`, unchecked, with each number replaced by what the visitor makes of it. Only what changes is copied."""
    changes: dict[str, object] = {}
    for field in fields_of(node):
        value = getattr(node, field.name)
        name = prefix + field.name
        if value is None or field.role in (Role.TIME, Role.KNOT):
            continue
        is_single_number = field.allowed is not None and isinstance(value, float)
        if is_single_number:  # first, since a node's class is slow to ask for
            changes[field.name] = _visit_numbers(name, value, field, visitor)
        elif isinstance(value, Correlation):
            changes[field.name] = _visit_correlations(value, visitor)
        elif isinstance(value, Piecewise):
            changes[field.name] = with_fields(value, values=_visit_list(f"{name}.values", value.values, field, visitor))
        elif isinstance(value, Named):
            parts = tuple(_visit(part, f"{name}.{own}.", visitor, f"{own}_") for own, part in value.items())
            changes[field.name] = with_fields(value, parts=parts)
        elif isinstance(value, Node):
            changes[field.name] = _visit(value, f"{name}.", visitor)
        elif field.part_type is not None and field.is_list:  # the factors, by their rates' name or their side's initial
            initial = factor_prefix or name[0]
            changes[field.name] = tuple(_visit(item, f"{initial}{n}.", visitor) for n, item in enumerate(value, 1))
        elif field.allowed is not None:
            changes[field.name] = _visit_numbers(name, value, field, visitor)
    if all(visited is getattr(node, name) for name, visited in changes.items()):
        return node
    return with_fields(node, **changes)


def _visit_numbers(name: str, value: Array, field: Field, visitor: _Visitor) -> ArrayLike | tuple[Array, ...]:
    assert field.allowed is not None
    if field.is_table:
        return tuple(_visit_list(f"{name}.{n}", row, field, visitor) for n, row in enumerate(value))
    if field.is_list:
        return _visit_list(name, value, field, visitor)
    return visitor.replace(Parameter(name, value, field.allowed, field.role, field.search, name))


def _visit_list(series: str, values: Array, field: Field, visitor: _Visitor) -> Array:
    assert field.allowed is not None
    if visitor.lists is not None and series not in visitor.lists:
        return values
    old = [values[..., n][()] for n in range(values.shape[-1])]
    new = [
        visitor.replace(Parameter(f"{series}.{n}", value, field.allowed, field.role, field.search, series))
        for n, value in enumerate(old)
    ]
    if all(before is after for before, after in zip(old, new, strict=True)):
        return values
    xp = namespace(new)
    return xp.stack(xp.broadcast_arrays(*new), -1)


def _visit_correlations(correlation: Correlation, visitor: _Visitor) -> Correlation:
    values = []
    for pair, value in correlation.as_dict().items():
        name = ".".join(["correlation", *pair])
        role = Role.VOL_RATE_CORRELATION if "vol" in pair else Role.CORRELATION
        values.append(visitor.replace(Parameter(name, value, CORRELATION, role, CORRELATION_SEARCH, name)))
    return with_fields(correlation, values=tuple(values))
