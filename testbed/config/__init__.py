"""The config: a file or preset, then `--set` overrides, checked into one frozen object."""

import contextlib
import functools
import os
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import tomli_w
from pydantic import ValidationError

from precoder.constellations.registry import FAMILIES, split_modulation
from precoder.names import hint
from sdr.files import check_format
from sdr.radios.settings import RadioSettings
from sdr.settings import Settings
from sims.experiment import CONFIG_FORMAT, Experiment
from sims.provenance import stored_form
from sims.sweep.record import OPTION
from sims.sweep.settings import MeasureSettings
from testbed.config.toml_text import lines_of, plain_key, read_toml
from testbed.config.values import Overrides, flatten, parsed, resolve
from testbed.config.wire import WireSettings
from testbed.system.terminal import warn

_MODULATION, _ORDER = "link.modulation", "link.order"
_HERE = Path(__file__).parents[1]
# A wheel carries the presets inside the package; a checkout has them beside it.
PRESETS = _HERE / "presets" if (_HERE / "presets").is_dir() else _HERE.parent / "configs"


class Config(Experiment):
    """A whole config. Building one opens no file that it names and runs no user code."""

    radio: RadioSettings = RadioSettings()
    wire: WireSettings = WireSettings()
    measure: MeasureSettings = MeasureSettings()
    sweep: dict[str, list[Any]] = {}  # noqa: RUF012 (pydantic copies defaults)
    """For `onebit sweep`: dotted keys, each with a list of values or a range such as `"0:2:20"`."""

    def with_values(self, values: Mapping[str, Any]) -> "Config":
        """A checked copy with these dotted keys changed."""
        return _build({**dict(flatten(self.model_dump(exclude_unset=True))), **values})

    def resuming(self, folder: Path | None) -> "Config":
        """This config, with the format of the results in `folder` unless it names one itself."""
        if folder and "format" not in self.model_fields_set:
            for stored in (folder / "config.toml", *folder.glob("*/config.toml")):
                with contextlib.suppress(ValueError):  # not ours, so the folder is refused later
                    if stored.is_file() and read_toml(stored)[0].get("format") == 1:
                        return self.with_values({"format": 1})
        return self

    def flat(self) -> dict[str, Any]:
        """Every dotted key that has a value."""
        return dict(flatten(self.model_dump(exclude_none=True)))

    def to_toml(self) -> str:
        """The config in full, as a file that gives the same config again."""
        table = {key: v for key, v in self.model_dump(exclude_none=True).items() if v != {}}
        table = {key.replace("flaws", "impairments"): value for key, value in table.items()}
        # A default that other keys override must not come back as the user's choice.
        from_file = self.channel.path or "channel.path" in self.sweep
        derived = {"users", "antennas"} if from_file else set()
        derived |= {"order"} if _MODULATION in self.sweep else set()
        for key in derived - self.link.model_fields_set:
            del table["link"][key]
        if self.channel.path:
            table["channel"]["path"] = stored_form(self.channel.path)
        if paths := self.sweep.get("channel.path"):
            table["sweep"]["channel.path"] = [*map(stored_form, paths)]
        return tomli_w.dumps(table)


@functools.cache
def _annotations() -> dict[str, Any]:
    """The type of each dotted key."""
    found: dict[str, Any] = {}
    for name, field in Config.model_fields.items():
        if isinstance(field.default, Settings):
            inner = type(field.default).model_fields
            found |= {f"{name}.{key}": value.annotation for key, value in inner.items()}
        elif name != "sweep":
            found[name] = field.annotation
    return found


def known_keys() -> list[str]:
    """The dotted keys of a config, apart from `[sweep]` and the names in `precoder.options`."""
    return list(_annotations())


def stored_key(key: str) -> str:
    """`[impairments]` and `[flaws]` are one section. Results and the wire name it `flaws`."""
    return re.sub(r"^(sweep\.)?impairments\b", r"\1flaws", key)


def _unknown(key: str) -> str:
    if key == "channel.data":
        return "channel.data takes an array from Python. For a file, set channel.path"
    keys = [known.replace("flaws.", "impairments.") for known in known_keys()]
    section, _, last = key.replace("flaws.", "impairments.").rpartition(".")
    if inside := [known for known in keys if known.startswith(f"{key}.")]:
        return f"{key} is a section, not a key; it has {', '.join(inside)}"
    if moved := [known for known in keys if known.rpartition(".")[2] == last]:
        return f"unknown key {key!r}; did you mean {moved[0]!r}?"
    if siblings := [k.partition(".")[2] for k in keys if k.startswith(f"{section}.")]:
        return f"unknown key {key!r}; {hint(last, siblings)}"
    return f"unknown key {key!r}; {hint(key, keys).partition('Choose')[0] or 'see docs/config.md'}"


def _complaint(error: ValidationError) -> tuple[str, str]:
    """The dotted key of the first fault, and what is wrong with it."""
    faults = error.errors()
    first = faults[0]
    key = ".".join(str(part) for part in first["loc"][:2])
    if first["type"] == "value_error":
        return key, str(first["ctx"]["error"])
    # A field of several types fails once for each.
    wants = [f["msg"] for f in faults if f["loc"][:2] == first["loc"][:2]]
    wanted = " or ".join(dict.fromkeys(want.removeprefix("Input should be ") for want in wants))
    wanted = wanted.replace("valid integer", "whole number").replace("a valid", "a")
    verb = "must be " if wants[0].startswith("Input should be ") else ""
    return key, f"{verb}{wanted}, not {first['input']!r:.80}"


def _build(values: Mapping[str, Any], where: Callable[[str], str] = lambda key: "") -> Config:
    table: dict[str, Any] = {}
    for key, value in values.items():
        name = key.removeprefix("sweep.")
        is_option = name.startswith(OPTION) and name.removeprefix(OPTION).isidentifier()
        if not is_option and stored_key(name) not in _annotations():
            raise ValueError(where(key) + _unknown(name))
        if name != key and not (isinstance(value, list) and value):
            raise ValueError(
                f'{where(key)}{key} must be a list of values or a range, as in [1, 2] or "0:2:20"'
            )
        if name == "precoder.options" and (value is not None or name != key):
            raise ValueError(f"{where(key)}{key} is a table; name an option, as in {key}.reg")
        section, dot, rest = (key if name != key else stored_key(key)).partition(".")
        if is_option and name == key:
            options = table.setdefault(section, {}).get("options") or {}
            table[section]["options"] = options | {name.removeprefix(OPTION): value}
        elif dot:
            table.setdefault(section, {})[rest] = value
        else:
            table[key] = value
    try:
        return Config.model_validate(table)
    except ValidationError as error:
        key, complaint = _complaint(error)
        key = {stored_key(typed): typed for typed in values}.get(key, key)
        raise ValueError(where(key) + (f"{key}: " if key else "") + complaint) from None


def _build_base(values: Mapping[str, Any], where: Callable[[str], str]) -> Config:
    """The config. If it is valid only with the swept keys set, they take their first values."""
    with contextlib.suppress(ValueError):
        return _build(values)
    firsts = {
        key.removeprefix("sweep."): listed[0]
        for key, listed in values.items()
        if key.startswith("sweep.") and isinstance(listed, list) and listed
    }
    for attempt in ({**firsts, **values}, {**values, **firsts}):
        with contextlib.suppress(ValueError):
            return _build(attempt)
    # Report a fault that the swept values do not mend.
    return _build({**firsts, **values}, lambda k: where(k if k in values else f"sweep.{k}"))


def _resolved(key: str, value: Any, folder: Path, where: str = "") -> Any:
    annotation = _annotations().get(stored_key(key.removeprefix("sweep.")))
    try:
        return resolve(key, value, annotation, folder)
    except ValueError as error:
        raise ValueError(f"{where}{key}: {error}") from error


def _named_order(modulation: object) -> tuple[object, int | None]:
    """The family and order of a name like `16qam`. A bad name is left for the field's check."""
    try:
        return split_modulation(modulation)
    except ValueError:
        return modulation, None


def check_order_agrees(values: Mapping[str, Any], where: str = "") -> None:
    """Refuse a modulation whose name has one order, beside a `link.order` that is another."""
    named = _named_order(values.get(_MODULATION))[1]
    if named is not None and values.get(_ORDER, named) != named:
        raise ValueError(
            f"{where}{_MODULATION} is {values[_MODULATION]}, but {_ORDER} is {values[_ORDER]}. "
            "Leave the order out of one of them"
        )


def _override(values: dict[str, Any], key: str, value: Any) -> None:
    """Set a key in place of any other spelling of it. If it is swept, narrow the sweep."""
    for other in list(values):
        if other != key and stored_key(other) == stored_key(key):
            del values[other]
        elif stored_key(other) == stored_key(f"sweep.{key}"):
            values[other] = [value]
    values[key] = value


def _locate(source: str | os.PathLike[str] | None) -> Path:
    if source is not None and (path := Path(source).expanduser()).exists() and not path.is_dir():
        return path
    name = "loopback" if source is None else str(source).lower().replace("_", "-")
    presets = {preset.stem: preset for preset in sorted(PRESETS.glob("*.toml"))}
    if name not in presets:
        raise ValueError(f"{str(source)!r} is no config file and no preset; {hint(name, presets)}")
    return presets[name]


def load_config(
    source: str | os.PathLike[str] | None = None,
    overrides: Overrides = (),
) -> Config:
    """Read a config file or preset (`loopback` by default) and apply overrides.

    Overrides are `KEY=VALUE` strings or a mapping of dotted keys. One for a swept key narrows
    the sweep to that value. Paths are relative to the file, or in overrides to the working folder.

    >>> load_config(overrides=["precoder.method=Max_Min", "link.blocks=1e3"]).link.blocks
    1000
    """
    path = _locate(source)
    table, lines = read_toml(path)
    values: dict[str, Any] = {}

    def in_file(key: str) -> str:
        numbers = lines_of(key, lines)
        return f"{path}, line {numbers[-1]}: " if numbers else f"{path}: "

    for key, value in flatten(table):
        if stored_key(key) in map(stored_key, values):
            raise ValueError(f"{in_file(key)}a duplicate key {key}, in another spelling; keep one")
        values[key] = _resolved(key, value, path.parent, in_file(key))
    if not values:
        warn(f"warning: {path} sets nothing, so the defaults apply. Is it the right file?")
    check_format(values.get("format", CONFIG_FORMAT), CONFIG_FORMAT, path)
    from_file = set(values)
    check_order_agrees(values, in_file(_ORDER))
    family, implied = _named_order(values.get(_MODULATION))  # the order, while a name implies it
    if implied:
        values |= {_MODULATION: family, _ORDER: implied}
    for key, value in parsed(overrides):
        _override(values, key, _resolved(key, value, Path()))
        from_file.discard(key)
        if key == _ORDER:
            implied = None
            for name in values.get(f"sweep.{_MODULATION}", ()):
                check_order_agrees({_MODULATION: name, _ORDER: value})
        elif key == _MODULATION:
            values[key], named = _named_order(value)
            if named:
                _override(values, _ORDER, implied := named)
            elif (
                implied and (kind := FAMILIES.get(str(values[key]))) and implied not in kind.orders
            ):
                values[_ORDER] = implied = kind.default_order
    config = _build_base(values, lambda key: in_file(key) if key in from_file else "")
    models = [config.channel.model, *config.sweep.get("channel.model", [])]
    has_path = config.channel.path or "channel.path" in config.sweep
    if has_path and "file" not in (plain_key(str(model)) for model in models):
        raise ValueError('channel.path would not be read; set channel.model = "file" too')
    return config
