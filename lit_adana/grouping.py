"""Sorting items into lists by a key."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

Item = TypeVar("Item")


def grouped(items: Iterable[Item], key: Callable[[Item], Any]) -> dict[Any, list[Item]]:
    """In order of appearance. Unlike `itertools.groupby`, it joins items that are not neighbours."""
    groups: dict[Any, list[Item]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return groups


def listed(value: Any) -> list[Any]:
    """For a setting that may be one value or several."""
    return value if isinstance(value, list) else [value]
