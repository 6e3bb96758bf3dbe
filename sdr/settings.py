"""The base of every settings class, and field types that read values as people write them."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict

from precoder.names import choose


class Settings(BaseModel):
    """A section of the config: frozen, finite, strictly typed, with no unknown keys.

    TOML has no null, so a field that may be None has None as its default.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", strict=True, allow_inf_nan=False)


def _whole(value: object) -> object:
    return int(value) if isinstance(value, float) and value.is_integer() else value


Count = Annotated[int, BeforeValidator(_whole)]
"""An int that may be written `1e3`."""


def one_of(what: str, *names: str) -> BeforeValidator:
    """For `Annotated[str, one_of(...)]`: one of `names`, in any case, with `_` for `-`."""
    return BeforeValidator(lambda name: choose(name, names, what))


def dotted(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The leaves of nested tables, by dotted key."""
    for key, value in table.items():
        if isinstance(value, dict):
            yield from dotted(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value
