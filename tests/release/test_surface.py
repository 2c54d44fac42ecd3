"""Every public name, signature, flag and status number of release 7cfe048. `surface.json` is never edited."""

import json
from pathlib import Path

import pytest
from release.surface import surface

RELEASED = json.loads((Path(__file__).parent / "surface.json").read_text())


@pytest.fixture(scope="module")
def today():
    return surface()


@pytest.mark.parametrize("name", RELEASED["names"])
def test_a_released_name_takes_and_offers_what_it_did(today, name):
    old, new = RELEASED["names"][name], today["names"][name]
    assert set(old.get("attributes", ())) <= set(new.get("attributes", ()))
    assert old.get("bases") == new.get("bases")
    before, after = old.get("signature", []), new.get("signature", [])
    assert [parameter for parameter in after if parameter in before] == before
    positional = [parameter for parameter in before if "POSITIONAL" in parameter]
    assert after[: len(positional)] == positional
    assert not [parameter for parameter in after if parameter not in before and parameter.endswith("required")]


@pytest.mark.parametrize("command", RELEASED["commands"])
def test_a_released_command_keeps_its_flags_and_defaults(today, command):
    before, after = RELEASED["commands"][command], today["commands"][command]
    assert set(before) <= set(after)
    assert [flag for flag in after if flag[0] != "-"] == [flag for flag in before if flag[0] != "-"]
    assert not [flag for flag in after if flag not in before and " required " in flag]


def test_statuses_keep_their_numbers(today):
    assert RELEASED["statuses"].items() <= today["statuses"].items()


def test_added_commands_find_what_they_used(today):
    assert set(RELEASED["for_commands"]) <= set(today["for_commands"])
