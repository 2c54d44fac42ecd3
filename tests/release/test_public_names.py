"""What every public name owes its users."""

import inspect
import re

import pytest
from support import ROOT

import calibration
import jaxpricer as jp

PUBLIC = {f"{module.__name__}.{name}": getattr(module, name) for module in (jp, calibration) for name in module.__all__}
REFERENCE = "".join(page.read_text() for page in (ROOT / "docs/reference").glob("*.md"))


def has_arguments(thing):
    return not (inspect.isclass(thing) and issubclass(thing, Exception | int))


@pytest.mark.parametrize("name", PUBLIC)
def test_it_is_documented_with_every_argument_and_an_example(name):
    thing = PUBLIC[name]
    text = inspect.cleandoc(thing.__doc__)
    assert ">>> " in text
    assert f"::: {name}\n" in REFERENCE
    if has_arguments(thing):
        for argument in inspect.signature(thing).parameters:
            assert argument[0] == "_" or re.search(rf"^    \**{argument}: \S", text, re.MULTILINE), argument
    if inspect.isfunction(thing) and inspect.signature(thing).return_annotation != "None":
        assert "\nReturns:\n" in text


@pytest.mark.parametrize("name", [name for name, thing in PUBLIC.items() if has_arguments(thing)])
def test_its_signatures_are_typed_and_never_say_any(name):
    thing = PUBLIC[name]
    methods = [member for own, member in inspect.getmembers(thing, inspect.isfunction) if not own.startswith("_")]
    for signature in map(inspect.signature, [thing, *methods]):
        assert not re.search(r"\bAny\b", str(signature))
        assert all(one.annotation is not one.empty for one in signature.parameters.values() if one.name != "self")


def test_every_product_and_volatility_has_its_line_in_the_contract_suite():
    files = (
        "verbs/test_contract.py",
        "engines/test_simulation.py",
        "engines/test_contracts.py",
        "engines/test_desk_products.py",
        "assets/test_joined_models.py",
    )
    suite = "".join((ROOT / "tests" / file).read_text() for file in files)
    for thing in PUBLIC.values():
        if inspect.isclass(thing) and not inspect.isabstract(thing):
            if issubclass(thing, jp.Product):
                assert f"jp.{thing.__name__}" in suite
            if issubclass(thing, jp.Volatility | jp.MercurioMoreni):
                assert f'"{thing.kind}": ' in suite
