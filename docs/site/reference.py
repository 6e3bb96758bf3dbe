"""Write the reference pages from the code: `python docs/site/reference.py`.

They are committed, so that links to them work in a plain clone. A test fails when they are stale.
"""

import ast
import dataclasses
import importlib
import inspect
import itertools
import json
import re
import textwrap
import typing
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import typer
from pydantic import BaseModel
from pydantic.fields import FieldInfo

from testbed.cli import app
from testbed.config import Config

DOCS = Path(__file__).parent.parent
PACKAGES = ("testbed", "precoder", "sdr")
_BANNER = "<!-- Generated from the code. To change it, run: python docs/site/reference.py -->"
_BOUNDS = {"ge": "≥", "gt": ">", "le": "≤", "lt": "<"}
_KINDS = {int: "integer", float: "number", str: "text", bool: "`true` or `false`", dict: "table"}


def _prose(text: str) -> str:
    """Text from the code as Markdown: pages become links, and nothing becomes markup by chance."""
    parts = re.split(r"(`[^`]*`)", " ".join(text.split()))
    for index in range(0, len(parts), 2):
        plain = re.sub(r"([*<])", r"\\\1", parts[index])
        parts[index] = re.sub(r"docs/([\w-]+\.md)", r"[\1](\1)", plain)
    return "".join(parts)


def _table(header: list[str], rows: list[list[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(c.replace('|', chr(92) + '|') for c in r)} |" for r in lines)


def _attribute_docs(cls: type) -> dict[str, str]:
    """The string on the line below each annotated attribute, in `cls` and in its bases."""
    found = {}
    for base in reversed(cls.__mro__):
        if base.__module__.partition(".")[0] in (*PACKAGES, "sims"):
            tree: Any = ast.parse(textwrap.dedent(inspect.getsource(base)))
            for pair in itertools.pairwise(tree.body[0].body):
                match pair:
                    case ast.AnnAssign(ast.Name(name)), ast.Expr(ast.Constant(str(text))):
                        found[name] = text
    return found


def _number(value: float) -> str:
    """A limit or a default, in a short form that TOML reads."""
    if value >= 1e6 and float(short := f"{value:.6g}") == value:
        return re.sub(r"e\+0?", "e", short)
    return str(value).removesuffix(".0")


def _values(kind: Any, rules: tuple[Any, ...] = ()) -> str:
    """The values that a field of this type takes, in words."""
    origin, inside = typing.get_origin(kind), typing.get_args(kind)
    if origin is typing.Annotated:
        return _values(inside[0], (*inside[1:], *rules))
    if origin is typing.Literal:
        return ", ".join(f"`{json.dumps(value)}`" for value in inside)
    if origin in (list, tuple):
        return f"list ({_values(inside[0])})"
    if inside and origin is not dict:
        choices = (_values(one, rules) for one in inside if one is not type(None))
        return " or ".join(dict.fromkeys(choices))
    word, bounds = _KINDS.get(origin or kind, "Python object"), {}
    for rule in (one for r in rules for one in (r.metadata if isinstance(r, FieldInfo) else [r])):
        check = getattr(rule, "func", None)
        if inspect.isfunction(check) and check.__qualname__.startswith("one_of."):
            names = inspect.getclosurevars(check).nonlocals["names"]
            return ", ".join(f'`"{name}"`' for name in names)
        bounds |= {key: _number(getattr(rule, key)) for key in _BOUNDS if hasattr(rule, key)}
    if set(bounds) == {"ge", "le"}:
        return f"{word} from {bounds['ge']} to {bounds['le']}"
    return f"{word} {' and '.join(f'{_BOUNDS[key]} {at}' for key, at in bounds.items())}".strip()


def _meaning(doc: str, field: FieldInfo) -> str:
    """A field's docstring, and its values unless the docstring already names them."""
    values = _values(field.annotation, tuple(field.metadata))
    named = values[0] == "`" and all(f"`{name}`" in doc for name in re.findall(r"[\w-]+", values))
    known = not doc or named or values in ("text", "table")
    return _prose(doc) + ("" if known else f" *Values:* {values}.")


def config_keys() -> Iterator[str]:
    yield "# Config keys"
    yield "[Config files](config.md) explains how to write and set these keys."
    fields = Config.model_fields.items()
    sections = {k: type(f.default) for k, f in fields if isinstance(f.default, BaseModel)}
    for section, settings in {"": Config, **sections}.items():
        section = section.replace("flaws", "impairments")
        docs, rows = _attribute_docs(settings), []
        for name, field in settings.model_fields.items():
            if section or name not in sections:
                default = field.get_default(call_default_factory=True)
                write = _number if type(default) in (int, float) else json.dumps
                shown = "unset" if default is None else f"`{write(default)}`"
                meaning = _meaning(docs.get(name, ""), field)
                rows.append([f"`{section}.{name}`" if section else f"`{name}`", shown, meaning])
        yield f"## `[{section}]`" if section else "## Top level"
        if section:
            about = (
                re.sub(r"The \S+ section of the config. ?", "", t) for t in _docstring(settings)
            )
            yield from filter(None, about)
        yield _table(["Key", "Default", "Meaning"], rows)


def _docstring(thing: object) -> Iterator[str]:
    """A docstring's paragraphs, `Args:` sections, formulas and examples, as Markdown blocks."""
    for block in filter(None, re.split(r"\n\s*\n", inspect.cleandoc(thing.__doc__ or ""))):
        head, _, rest = block.partition("\n")
        if head.lstrip().startswith(">>>"):
            yield f"```pycon\n{textwrap.dedent(block)}\n```"
        elif head.startswith(" "):
            yield f"```\n{textwrap.dedent(block)}\n```"
        elif re.fullmatch(r"\w+:", head) and rest.startswith(" "):
            yield f"**{head.replace('Args', 'Arguments')}**"
            items = re.split(r"\n(?=\*{0,2}\w+(?:, \w+)*: )", textwrap.dedent(rest))
            named = (re.sub(r"^(\*{0,2}\w+(?:, \w+)*): ", r"`\1`: ", item) for item in items)
            yield "\n".join(f"- {_prose(item)}" for item in named)
        else:
            yield _prose(block)


def _call(name: str, thing: Any) -> str:
    """How `thing` is called, without its type annotations."""
    given = [
        p for p in inspect.signature(thing).parameters.values() if p.name not in ("self", "cls")
    ]
    text = f"{name}{inspect.Signature([p.replace(annotation=p.empty) for p in given])}"
    return "```text\n" + textwrap.fill(text, 80, subsequent_indent="    ") + "\n```"


def _class_members(name: str, cls: type) -> Iterator[str]:
    docs = _attribute_docs(cls)
    fields = [f.name for f in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else docs
    if listed := [f"- `{key}`: {_prose(docs[key])}" for key in fields if key in docs]:
        yield "\n".join(listed)
    for key in dict.fromkeys(key for base in cls.__mro__ for key in vars(base)):
        member = inspect.getattr_static(cls, key)
        function = member.fget if isinstance(member, property) else getattr(cls, key)
        home = getattr(function, "__module__", "") if inspect.isroutine(function) else ""
        if key[0] != "_" and str(home).partition(".")[0] in PACKAGES and function.__doc__:
            yield f"#### `{name}.{key}`"
            if not isinstance(member, property):
                yield _call(key, function)
            yield from _docstring(function)


def api() -> Iterator[str]:
    yield "# Python API"
    yield "These are the public names. The modules behind them may change."
    for package in map(importlib.import_module, PACKAGES):
        yield f"## `{package.__name__}`"
        yield next(_docstring(package))
        for name in sorted(package.__all__, key=lambda name: (name[0].isupper(), name)):
            thing, full_name = getattr(package, name), f"{package.__name__}.{name}"
            yield f"### `{full_name}`"
            if not name.endswith(("Result", "Error")):  # users get these, and do not build them
                yield _call(full_name, thing)
            yield from _docstring(thing)
            if inspect.isclass(thing):
                yield from _class_members(name, thing)


def commands() -> Iterator[str]:
    group: Any = typer.main.get_command(app)
    yield "# Commands"
    yield "`onebit COMMAND --help` shows the same text."
    for name, command in group.commands.items():
        if command.hidden:
            continue
        rows, usage = [], f"onebit {name}"
        for given in command.params:
            if given.param_type_name == "argument":
                label = given.metavar or given.name.upper()
                usage += f" {label}" if given.required or label[0] == "[" else f" [{label}]"
            else:
                value = "" if given.is_flag else given.metavar or given.name.upper()
                label = f"{given.opts[0]} {value}".strip()
            shown = given.default is not None and given.default is not False
            rows.append(
                [f"`{label}`", f"`{given.default}`" if shown else "", _prose(given.help or "")]
            )
        options = any(given.param_type_name == "option" for given in command.params)
        yield f"## `onebit {name}`"
        yield _prose(command.help)
        yield f"```\n{usage.replace(name, f'{name} [OPTIONS]', 1) if options else usage}\n```"
        if rows:
            yield _table(["Argument", "Default", "Meaning"], rows)


def pages() -> dict[str, str]:
    """The text of each generated page, by file name."""
    made = {"config-keys.md": config_keys(), "api.md": api(), "commands.md": commands()}
    return {name: "\n\n".join([_BANNER, *blocks]) + "\n" for name, blocks in made.items()}


if __name__ == "__main__":
    for file_name, page in pages().items():
        (DOCS / file_name).write_text(page, encoding="utf-8")
