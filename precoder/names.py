"""Matching a name as people type it (`Max_Min`) against the names we know."""

import difflib
from collections.abc import Collection


def hint(name: str, known: Collection[str]) -> str:
    """The remedy for an unknown name: the nearest known one, then all of them."""
    near = difflib.get_close_matches(name, known, n=1)
    return (f"did you mean {near[0]!r}? " if near else "") + f"Choose from: {', '.join(known)}"


def choose(name: object, known: Collection[str], what: str) -> str:
    """The entry of `known` that `name` spells, ignoring case and `_` for `-`.

    >>> choose(" Max_Min", ["passive", "max-min"], "method")
    'max-min'
    """
    if not isinstance(name, str):
        raise ValueError(f"the {what} must be a name, not {name!r}. {hint('', known)}")
    plain = name.strip().lower().replace("_", "-")
    if plain not in known:
        raise ValueError(f"unknown {what} {name!r}; {hint(plain, known)}")
    return plain
