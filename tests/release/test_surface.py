"""Every public name, signature, flag and status number of each release. A `surface-*.json` is never edited."""

import json
from pathlib import Path

import pytest
from release.surface import surface

RELEASES = {
    file.stem.removeprefix("surface-"): json.loads(file.read_text())
    for file in sorted(Path(__file__).parent.glob("surface-*.json"))
}


def each(section):
    cases = [(release, name) for release, released in RELEASES.items() for name in released.get(section, ())]
    return pytest.mark.parametrize(("release", "name"), cases)


@pytest.fixture(scope="module")
def today():
    return surface()


def assert_takes_what_it_took(before, after):
    assert [parameter for parameter in after if parameter in before] == before
    positional = [parameter for parameter in before if "POSITIONAL" in parameter]
    assert after[: len(positional)] == positional
    assert not [parameter for parameter in after if parameter not in before and parameter.endswith("required")]


def test_both_releases_are_held():
    assert set(RELEASES) == {"7cfe048", "f760773"}


@each("names")
def test_a_released_name_takes_and_offers_what_it_did(today, release, name):
    old, new = RELEASES[release]["names"][name], today["names"][name]
    assert set(old.get("attributes", ())) <= set(new.get("attributes", ()))
    assert old.get("bases") == new.get("bases")
    assert_takes_what_it_took(old.get("signature", []), new.get("signature", []))


@each("methods")
def test_a_released_base_keeps_its_methods_and_asks_for_no_more(today, release, name):
    for method, before in RELEASES[release]["methods"][name].items():
        assert today["methods"][name][method] == before, method
    assert set(today["abstract"][name]) <= set(RELEASES[release]["abstract"][name])


@each("tuples")
def test_a_released_tuple_unpacks_as_it_did(today, release, name):
    assert today["tuples"][name] == RELEASES[release]["tuples"][name]


@each("commands")
def test_a_released_command_keeps_its_flags_and_defaults(today, release, name):
    before, after = RELEASES[release]["commands"][name], today["commands"][name]
    assert set(before) <= set(after)
    assert [flag for flag in after if flag[0] != "-"] == [flag for flag in before if flag[0] != "-"]
    assert not [flag for flag in after if flag not in before and " required " in flag]


@pytest.mark.parametrize("release", RELEASES)
def test_statuses_keep_their_numbers(today, release):
    assert RELEASES[release]["statuses"].items() <= today["statuses"].items()


@pytest.mark.parametrize("release", RELEASES)
def test_added_commands_find_what_they_used(today, release):
    assert set(RELEASES[release]["for_commands"]) <= set(today["for_commands"])
