"""Market data whose times are part of its structure, and the form in which compiled programs take it.

Those times shrink every day, and a new structure compiles anew. So programs take a twin whose times are leaves.
"""

from typing import TypeVar

import jax

from jaxqmc._core.pytree import Node

Tree = TypeVar("Tree")


class Dated(Node):
    """A node with static times, such as a curve."""

    def _with_leaf_times(self) -> "Dated":
        """Its twin. A twin is its own."""
        raise NotImplementedError


def with_leaf_times(tree: Tree) -> Tree:
    """The pytree with each `Dated` part replaced by its twin."""

    def is_dated(part: object) -> bool:
        return isinstance(part, Dated)

    return jax.tree.map(lambda part: part._with_leaf_times() if is_dated(part) else part, tree, is_leaf=is_dated)
