"""The methods' settings. They are structure: a new value compiles again."""

import dataclasses
from typing import Any, NamedTuple

from jax import Array

from jaxpricer.errors import InputError, unknown
from jaxpricer.models.problem import Moment, Resolution, Transform
from jaxpricer.node import POSITIVE, as_numbers

APPROXIMATIONS = ("h1hw", "proxy", "freeze1", "freeze2")


class Request(NamedTuple):
    """What a Fourier engine is asked: rows of log strikes, relative to the ratio of the forwards."""

    x: Array
    is_digital: bool
    deviation: Array
    """Roughly, that of each row's log. Never zero."""
    wanted: Array
    """The rows whose answers will be used."""
    aim: Array
    smooth: bool
    """Second derivatives must be accurate too."""
    reversible: bool
    """Reverse-mode derivatives may be asked for."""


class Answer(NamedTuple):
    """Undiscounted values of whichever of the call and the put the engine finds best."""

    value: Array
    is_call: Array
    error: Array
    diverged: Array
    ends: Moment


@dataclasses.dataclass(frozen=True, kw_only=True)
class Fourier(Resolution):
    """Settings of an engine that inverts the transform."""

    def __post_init__(self) -> None:
        if self.approximation not in (None, *APPROXIMATIONS):
            raise unknown("approximation", self.approximation, APPROXIMATIONS)
        for field in dataclasses.fields(self)[1:]:
            if field.type is int:
                check_count(field.name, getattr(self, field.name), 3 if field.name == "steps" else 8)
            elif getattr(self, field.name) is not None:
                as_numbers(field.name, getattr(self, field.name), POSITIVE)

    def _invert(self, transform: Transform, request: Request) -> Answer:
        raise NotImplementedError


def check_count(name: str, value: Any, least: int) -> None:
    if not hasattr(value, "__index__") or value < least:
        raise InputError(f"{name} is {value!r}, but must be a whole number of at least {least}")
