"""The public surface of the installed packages, as data. Each `surface-*.json` is what it printed for a release."""

import dataclasses
import enum
import inspect
import json
import pkgutil

import typer

import calibration
import jaxpricer as jp
from jaxpricer import cli
from jaxpricer.cli.main import build

# What the manual gives to those who extend the packages, beside the top-level names.
EXTENSION_POINTS = {
    "jaxpricer.core": "number flag static Range Role Search",
    "jaxpricer.models": "Dynamics Observation",
    "jaxpricer.models.transform": "Dates Transform Moment Problem",
    "jaxpricer.models.volatility": "TimeStep VolatilityStep SmileSummary",
    "jaxpricer.products": "Payoff Legs Conflict Dated Periodic PathProduct Event Market Move dates_back_from",
}


def signature(function):
    def default(value):
        if value is inspect.Parameter.empty:
            return "required"
        return repr(value) if isinstance(value, bool | int | float | str | tuple | None) else "optional"

    parameters = inspect.signature(function).parameters.values()
    return [f"{one.name} {one.kind.name} {default(one.default)}" for one in parameters if one.name[0] != "_"]


def attributes(cls):
    fields = [field.name for field in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    inherited = set().union(*(dir(base) for base in (int, str, tuple, Exception) if issubclass(cls, base)))
    return sorted(name for name in {*dir(cls), *fields} - inherited if not name.startswith("_"))


def received_types():
    """What functions return. Programs unpack and read these without importing them."""
    functions = jp.evaluate, jp.greeks, jp.black_implied_vol, jp.fair_rate, jp.simulate, jp.run_batch
    found = [inspect.get_annotations(one, eval_str=True)["return"] for one in (*functions, calibration.quote_risk)]
    return [*found, inspect.get_annotations(found[4].estimate, eval_str=True)["return"]]


def describe(thing):
    if not inspect.isclass(thing):
        return {"signature": signature(thing)}
    if issubclass(thing, Exception | int | enum.Enum):
        return {"attributes": attributes(thing), "bases": [base.__name__ for base in thing.__bases__]}
    return {"signature": signature(thing), "attributes": attributes(thing)}


def methods(cls):
    """The signatures that a subclass overrides or a payoff calls."""
    members = inspect.getmembers(cls, inspect.isfunction)
    return {name: signature(member) for name, member in members if not name.startswith("_")}


def flags(command):
    def spelling(one):
        return "/".join(one.opts) if one.opts[0].startswith("-") else one.name

    return [f"{spelling(one)} {'required' if one.required else one.default} env={one.envvar}" for one in command.params]


def surface():
    names = {f"{module.__name__}.{n}": getattr(module, n) for module in (jp, calibration) for n in module.__all__}
    names |= {f"returned.{cls.__name__}": cls for cls in received_types()}
    dotted = [f"{module}.{name}" for module, listed in EXTENSION_POINTS.items() for name in listed.split()]
    names |= {name: pkgutil.resolve_name(name) for name in dotted}
    bases = [*dotted, "jaxpricer.Contract", "jaxpricer.Model", "jaxpricer.Volatility", "calibration.QuoteKind"]
    classes = {name: names[name] for name in bases if inspect.isclass(names[name])}
    root = typer.main.get_command(build())
    return {
        "names": {name: describe(thing) for name, thing in names.items()},
        "methods": {name: methods(cls) for name, cls in classes.items()},
        "abstract": {name: sorted(getattr(cls, "__abstractmethods__", ())) for name, cls in classes.items()},
        "tuples": {name: list(cls._fields) for name, cls in names.items() if hasattr(cls, "_fields")},
        "commands": {name: flags(command) for name, command in {"": root, **root.commands}.items()},
        "for_commands": sorted(cli.__all__),
        "statuses": {status.name: status.value for status in jp.Status},
    }


if __name__ == "__main__":
    print(json.dumps(surface(), indent=1))
