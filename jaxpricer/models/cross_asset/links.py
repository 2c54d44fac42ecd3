"""The way from each currency to the model's own, by FX rates."""

from collections.abc import Mapping
from typing import NamedTuple

from jaxpricer.core.errors import InputError


class Link(NamedTuple):
    name: str
    sign: int
    """1 if that index is the price of the farther currency in the nearer, and -1 if it is quoted the other way."""


def links_of(base: str, sides: Mapping[str, tuple[str, str]]) -> dict[str, tuple[Link, ...]]:
    """From each index's domestic and foreign rates. Real rates are linked by their price index, as by an FX rate."""
    currencies = {base, *(domestic for domestic, _ in sides.values())}
    foreign_rates = [foreign for _, foreign in sides.values()]
    left = {name: own for name, own in sides.items() if own[1] in currencies or foreign_rates.count(own[1]) == 1}
    links: dict[str, tuple[Link, ...]] = {base: ()}
    while reached := next((name for name, own in left.items() if links.keys() & set(own)), None):
        domestic, foreign = left.pop(reached)
        if domestic in links and foreign in links:
            raise InputError(
                f"indices.{reached} is an FX rate between {domestic} and {foreign}, which the others give already; "
                "keep one FX rate for each currency"
            )
        if domestic in links:
            links[foreign] = (*links[domestic], Link(reached, 1))
        else:
            links[domestic] = (*links[foreign], Link(reached, -1))
    for name, (domestic, _) in sides.items():
        if domestic not in links:
            raise InputError(
                f"indices.{name}.domestic is {domestic}, but no FX rate links that to {base}; add an index whose "
                f"domestic is {base} and whose foreign is {domestic}"
            )
    return links
