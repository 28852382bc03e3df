"""Nested tuples, lists and dicts of arrays, handled as JAX's pytrees are but without importing JAX."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np


def map_leaves(function: Callable[..., Any], tree: Any, *others: Any) -> Any:
    """Gives a tree like `tree`, of `function` applied to each leaf and its matches in `others`. Keys are sorted."""
    if isinstance(tree, np.ndarray):  # first, because a call of compiled code may take less time than this
        return function(tree, *others)
    if isinstance(tree, tuple | list):
        items = [map_leaves(function, *each) for each in zip(tree, *others, strict=True)]
        return type(tree)(*items) if hasattr(tree, "_fields") else type(tree)(items)
    if isinstance(tree, Mapping):
        return {key: map_leaves(function, tree[key], *[other[key] for other in others]) for key in sorted(tree)}
    return None if tree is None else function(tree, *others)


def leaves_of(tree: Any) -> list[Any]:
    """The arrays in a tree, in the order that `map_leaves` visits them."""
    found: list[Any] = []
    map_leaves(found.append, tree)
    return found


def with_leaves(tree: Any, leaves: Iterable[Any]) -> Any:
    """Gives a tree of the same form as `tree`, with these leaves in the order of `leaves_of`."""
    remaining = iter(leaves)
    return map_leaves(lambda _: next(remaining), tree)
