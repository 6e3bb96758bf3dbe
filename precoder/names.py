"""Names in messages: matching one as people type it (`Max_Min`), and counting things."""

import difflib
from collections.abc import Collection


def hint(name: str, known: Collection[str]) -> str:
    """The remedy for an unknown name: the nearest known one, then all of them."""
    near = difflib.get_close_matches(name, known, n=1)
    return (f"did you mean {near[0]!r}? " if near else "") + f"Choose from: {', '.join(known)}"


def plain_name(name: str) -> str:
    """A name in its one spelling: lower case, with hyphens."""
    return name.strip().lower().replace("_", "-")


def choose(name: object, known: Collection[str], what: str) -> str:
    """The entry of `known` that `name` spells, ignoring case and `_` for `-`.

    >>> choose(" Max_Min", ["passive", "max-min"], "method")
    'max-min'
    """
    if not isinstance(name, str):
        raise ValueError(f"the {what} must be a name, not {name!r}. {hint('', known)}")
    plain = plain_name(name)
    if plain not in known:
        raise ValueError(f"unknown {what} {name!r}; {hint(plain, known)}")
    return plain


def count_of(count: int, noun: str) -> str:
    """A count with its noun.

    >>> count_of(1, "tap"), count_of(4096, "antenna")
    ('1 tap', '4,096 antennas')
    """
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
