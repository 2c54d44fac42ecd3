"""The public surface of the installed packages, as data. `surface.json` is what it printed for release 7cfe048."""

import dataclasses
import inspect
import json

import typer

import calibration
import jaxpricer as jp
from jaxpricer import cli
from jaxpricer.cli.main import build


def signature(function):
    def default(value):
        if value is inspect.Parameter.empty:
            return "required"
        return repr(value) if isinstance(value, bool | int | float | str | tuple | None) else "optional"

    parameters = inspect.signature(function).parameters.values()
    return [f"{one.name} {one.kind.name} {default(one.default)}" for one in parameters if one.name[0] != "_"]


def attributes(cls):
    fields = [field.name for field in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    inherited = set().union(*(dir(base) for base in (int, tuple, Exception) if issubclass(cls, base)))
    return sorted(name for name in {*dir(cls), *fields} - inherited if not name.startswith("_"))


def received_types():
    """What functions return. Programs unpack and read these without importing them."""
    functions = jp.evaluate, jp.greeks, jp.black_implied_vol, jp.fair_rate, jp.simulate, jp.run_batch
    found = [inspect.get_annotations(one, eval_str=True)["return"] for one in (*functions, calibration.quote_risk)]
    return [*found, inspect.get_annotations(found[4].estimate, eval_str=True)["return"]]


def describe(thing):
    if not inspect.isclass(thing):
        return {"signature": signature(thing)}
    if issubclass(thing, Exception | int):
        return {"attributes": attributes(thing), "bases": [base.__name__ for base in thing.__bases__]}
    return {"signature": signature(thing), "attributes": attributes(thing)}


def flags(command):
    def spelling(one):
        return "/".join(one.opts) if one.opts[0].startswith("-") else one.name

    return [f"{spelling(one)} {'required' if one.required else one.default} env={one.envvar}" for one in command.params]


def surface():
    names = {f"{module.__name__}.{n}": getattr(module, n) for module in (jp, calibration) for n in module.__all__}
    names |= {f"returned.{cls.__name__}": cls for cls in received_types()}
    root = typer.main.get_command(build())
    return {
        "names": {name: describe(thing) for name, thing in names.items()},
        "commands": {name: flags(command) for name, command in {"": root, **root.commands}.items()},
        "for_commands": sorted(cli.__all__),
        "statuses": {status.name: status.value for status in jp.Status},
    }


if __name__ == "__main__":
    print(json.dumps(surface(), indent=1))
