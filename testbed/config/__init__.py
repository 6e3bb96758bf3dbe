"""The config: a file or preset, then `--set` overrides, checked into one frozen object."""

import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import tomli_w
from pydantic import ValidationError

from precoder import plugins
from precoder.names import hint
from sdr.files import check_format
from sdr.radios.settings import RadioSettings
from sdr.settings import Settings, dotted
from sims.experiment import CONFIG_FORMAT, Experiment
from sims.sweep.settings import MeasureSettings
from testbed.config.toml_text import lines_of, parse_value, plain_key, read_toml
from testbed.config.wire import WireSettings

_HERE = Path(__file__).parents[1]
# A wheel carries the presets inside the package; a checkout has them beside it.
PRESETS = _HERE / "presets" if (_HERE / "presets").is_dir() else _HERE.parent / "configs"


class Config(Experiment):
    """A whole config. Building one opens no file that it names and runs no user code."""

    radio: RadioSettings = RadioSettings()
    wire: WireSettings = WireSettings()
    measure: MeasureSettings = MeasureSettings()
    sweep: dict[str, list[Any]] = {}  # noqa: RUF012 (pydantic copies defaults)

    def with_values(self, values: Mapping[str, Any]) -> "Config":
        """A checked copy with these dotted keys changed."""
        return _build({**dict(_flatten(self.model_dump(exclude_unset=True))), **values})

    def resuming(self, folder: Path | None) -> "Config":
        """This config, with the format of the results in `folder` unless it names one itself."""
        if folder and "format" not in self.model_fields_set:
            for stored in (folder / "config.toml", *folder.glob("*/config.toml")):
                if stored.is_file() and (found := read_toml(stored)[0].get("format")) == 1:
                    return self.with_values({"format": found})
        return self

    def flat(self) -> dict[str, Any]:
        """Every dotted key that has a value."""
        return dict(_flatten(self.model_dump(exclude_none=True)))

    def to_toml(self) -> str:
        """The config in full, as a file that gives the same config again."""
        table = {key: v for key, v in self.model_dump(exclude_none=True).items() if v != {}}
        table = {key.replace("flaws", "impairments"): value for key, value in table.items()}
        return tomli_w.dumps(table)


def known_keys() -> list[str]:
    """The dotted keys of a config, `[sweep]` apart."""
    keys = []
    for name, field in Config.model_fields.items():
        if isinstance(field.default, Settings):
            keys += [f"{name}.{key}" for key in type(field.default).model_fields]
        elif name != "sweep":
            keys.append(name)
    return keys


def stored_key(key: str) -> str:
    """`[impairments]` and `[flaws]` are one section. Results and the wire name it `flaws`."""
    return re.sub(r"^(sweep\.)?impairments\b", r"\1flaws", key)


def _flatten(table: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    return ((plain_key(key), value) for key, value in dotted(table))


def _unknown(key: str) -> str:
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
    keys = known_keys()
    table: dict[str, Any] = {}
    for key, value in values.items():
        if stored_key(name := key.removeprefix("sweep.")) not in keys:
            raise ValueError(where(key) + _unknown(name))
        if name != key and not (isinstance(value, list) and value):
            raise ValueError(f"{where(key)}{key} must be a list of values, as in [1, 2]")
        section, dot, rest = (key if name != key else stored_key(key)).partition(".")
        if dot:
            table.setdefault(section, {})[rest] = value
        else:
            table[key] = value
    try:
        return Config.model_validate(table)
    except ValidationError as error:
        key, complaint = _complaint(error)
        key = {stored_key(typed): typed for typed in values}.get(key, key)
        raise ValueError(where(key) + (f"{key}: " if key else "") + complaint) from None


def _anchored(key: str, value: Any, folder: Path) -> Any:
    """`value`, with any path in it made absolute from `folder`."""

    def absolute(path: str) -> str:
        return os.path.abspath(folder / os.path.expanduser(path))

    name = key.removeprefix("sweep.")
    if isinstance(value, list) and name != key:
        return [_anchored(name, item, folder) for item in value]
    if isinstance(value, str) and name in ("channel.path", "wire.keys"):
        return absolute(value)
    if isinstance(value, str) and name == "precoder.method" and (own := plugins.split(value)):
        return f"{absolute(own[0])}:{own[1]}"
    return value


def _locate(source: str | os.PathLike[str] | None) -> Path:
    if source is not None and (path := Path(source).expanduser()).exists() and not path.is_dir():
        return path
    name = "loopback" if source is None else str(source).lower().replace("_", "-")
    presets = {preset.stem: preset for preset in sorted(PRESETS.glob("*.toml"))}
    if name not in presets:
        raise ValueError(f"{str(source)!r} is no config file and no preset; {hint(name, presets)}")
    return presets[name]


def _parsed(overrides: Mapping[str, Any] | Iterable[str]) -> Iterator[tuple[str, Any]]:
    if isinstance(overrides, Mapping):
        for key, value in _flatten(overrides):
            yield key, _plain(value)
        return
    for override in overrides:
        key, equals, text = override.partition("=")
        if not equals or not text.strip():
            raise ValueError(f"--set takes KEY=VALUE, as in link.snr_db=10, not {override!r}")
        yield plain_key(key.replace('"', "")), parse_value(text)


def _plain(value: Any) -> Any:
    """A Python caller's value (an array, a range, a path) as the TOML value that it stands for."""
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def load_config(
    source: str | os.PathLike[str] | None = None,
    overrides: Mapping[str, Any] | Iterable[str] = (),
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

    for key, value in _flatten(table):
        if stored_key(key) in map(stored_key, values):
            raise ValueError(f"{in_file(key)}a duplicate key {key}, in another spelling; keep one")
        values[key] = _anchored(key, value, path.parent)
    check_format(values.get("format", CONFIG_FORMAT), CONFIG_FORMAT, path)
    from_file = set(values)
    for key, value in _parsed(overrides):
        for other in list(values):
            if other != key and stored_key(other) == stored_key(key):
                del values[other]
        values[key] = _anchored(key, value, Path())
        from_file.discard(key)
        for other in values:
            if stored_key(other) == stored_key(f"sweep.{key}"):
                values[other] = [values[key]]
    config = _build(values, lambda key: in_file(key) if key in from_file else "")
    models = [config.channel.model, *config.sweep.get("channel.model", [])]
    has_path = config.channel.path or "channel.path" in config.sweep
    if has_path and "file" not in (plain_key(str(model)) for model in models):
        raise ValueError('channel.path would not be read; set channel.model = "file" too')
    return config
