"""Knots as data for a kernel, so that tomorrow's, which are all a day nearer, compile nothing.

To a caller the knots are part of a pytree's structure. Before a kernel is looked up, each is replaced by its rank among
all of them, and their times go with the numbers. Only their count and their order then decide the program.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from jaxpricer.core.fields import fields_of
from jaxpricer.core.node import Node, is_built_in, node_classes, unchecked, with_fields
from jaxpricer.core.piecewise import Pieces, TracedPieces, knots_of

Tree = TypeVar("Tree")


def ranked_knots(structure: PyTreeDef) -> tuple[PyTreeDef, list[float]]:
    """The structure with ranks for knots, and the times for which those stand."""
    tree = structure.unflatten([0] * structure.num_leaves)
    times = knots_of([node for node in jax.tree.leaves(tree, is_leaf=_is_node) if _takes_traced_knots(node)])
    if not len(times):
        return structure, []

    def ranked(pieces: Pieces) -> Pieces:
        return with_fields(pieces, until=tuple(np.searchsorted(times, pieces.until).tolist()))

    return jax.tree.structure(_map_pieces(ranked, tree)), times.tolist()


def with_traced_knots(tree: Tree, times: Array) -> Tree:
    """From a tree whose knots are ranks among these times."""

    def traced(pieces: Pieces) -> Pieces:
        fields = {field.name: getattr(pieces, field.name) for field in fields_of(pieces)}
        return unchecked(_traced_class(type(pieces)), all_knots=times, **fields)

    return _map_pieces(traced, tree)


@functools.cache
def _traced_class(cls: type[Pieces]) -> type[Pieces]:
    return type(cls.__name__, (TracedPieces, cls), {"__module__": cls.__module__})


def _map_pieces(change: Callable[[Pieces], Pieces], tree: Tree) -> Tree:
    def of_node(node: Node) -> Node:
        if not _takes_traced_knots(node):
            return node
        return jax.tree.map(lambda part: change(part) if _is_pieces(part) else part, node, is_leaf=_is_pieces)

    return jax.tree.map(of_node, tree, is_leaf=_is_node)


def _takes_traced_knots(node: object) -> bool:
    """A user's class may read `until` as numbers, and so keeps its knots as they are, with all its other parts."""
    if not isinstance(node, Node):
        return False
    return is_built_in(node) and not any(cls.needs_concrete_knots for cls in node_classes(node))


def _is_node(item: object) -> bool:
    return isinstance(item, Node)


def _is_pieces(item: object) -> bool:
    return isinstance(item, Pieces)
