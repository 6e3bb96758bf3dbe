"""Finding the local modules that a user's code imports, without running any of it.

A module is local if it is not part of Python, of an installed package, or of this project.
"""

import ast
import contextlib
import functools
import os
import sys
import sysconfig
import warnings
from collections.abc import Iterable, Iterator, Sequence
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path
from typing import NamedTuple

OWN_PACKAGES = ("precoder", "sdr", "sims", "testbed")


class Location(NamedTuple):
    """Where a module is. A package has folders, and a namespace package has no file."""

    file: str | None
    folders: tuple[str, ...] = ()


class Source(NamedTuple):
    """A file of code, as it was read."""

    path: str
    content: bytes


def is_installed(path: str) -> bool:
    """Whether a file or folder belongs to Python or to an installed package."""
    in_packages = not {"site-packages", "dist-packages"}.isdisjoint(Path(path).parts)
    return in_packages or Path(path).is_relative_to(sysconfig.get_path("stdlib"))


def find_in(name: str, folders: Iterable[str]) -> Location | None:
    """The module `name`, which has no dots, in the first folder that holds it."""
    portions = []
    for folder in folders:
        stem = os.path.join(os.path.abspath(folder), name)
        if os.path.isfile(start := os.path.join(stem, "__init__.py")):
            return Location(start, (stem,))
        for suffix in (*EXTENSION_SUFFIXES, ".py"):
            if os.path.isfile(stem + suffix):
                return Location(stem + suffix)
        if os.path.isdir(stem):
            portions.append(stem)
    return Location(None, tuple(dict.fromkeys(portions))) if portions else None


def find_local(name: str, own_folders: Sequence[str], path: Sequence[str]) -> Location | None:
    """The top-level module `name`, if it is local.

    The plug-in's own folders come before the rest of `path`, but never hide an installed package.
    """
    if name in sys.stdlib_module_names or name in OWN_PACKAGES or not name.isidentifier():
        return None
    usual = find_in(name, path)
    if usual and any(map(is_installed, [usual.file] if usual.file else usual.folders)):
        return None
    return find_in(name, [*own_folders, *path])


def source_text(content: bytes) -> str | bytes:
    """A file's content in a form that `compile` reads."""
    return content.decode("utf-16") if content[:2] in (b"\xff\xfe", b"\xfe\xff") else content


@functools.lru_cache(maxsize=256)
def _imported_names(content: bytes, package: str) -> tuple[str, ...]:
    """Every name that the code may import, inside functions too."""
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(source_text(content))
    except (SyntaxError, ValueError, RecursionError):
        return ()  # running the file reports this
    return tuple(_imports_under(tree, package))


def _imports_under(tree: ast.AST, package: str) -> Iterator[str]:
    nodes = [tree]
    while nodes:
        match node := nodes.pop():
            case ast.If(ast.Compare(ast.Name("__name__"), [ast.Eq()], [ast.Constant("__main__")])):
                nodes += node.orelse
            case ast.Import(names):
                yield from (alias.name for alias in names)
            case ast.ImportFrom(module, names, level):
                parents = package.rsplit(".", level - 1)[:1] if level else []
                base = ".".join([*parents, *filter(None, [module])])
                yield from (f"{base}.{alias.name}" for alias in names)
            case ast.Call(
                ast.Name("import_module" | "__import__") | ast.Attribute(_, "import_module"),
                [ast.Constant(str(name)), *_],
            ):
                yield package + name if name.startswith(".") else name
            case _:
                nodes += ast.iter_child_nodes(node)


class Helpers:
    """The local modules that some code imports, directly or through each other."""

    def __init__(self, own_folders: Sequence[str], path: Sequence[str]) -> None:
        self.own_folders, self.path = list(own_folders), list(path)
        self.locations: dict[str, Location] = {}
        self.sources: dict[str, Source] = {}
        """By module name."""
        self._unread: list[str] = []

    def add_imports_of(self, content: bytes) -> None:
        """Add what a top-level file imports."""
        self.add(*_imported_names(content, ""))

    def add(self, *names: str) -> None:
        """Add these modules if they are local, with their packages and all that they import."""
        self._unread += names
        tried = set()
        while self._unread:
            if (name := self._unread.pop()) not in tried:
                tried.add(name)
                self._locate(name)

    def include(self, name: str, location: Location) -> None:
        """Count this module as local, wherever it is."""
        self.locations[name] = location
        if location.file:
            with contextlib.suppress(OSError):
                self.sources[name] = Source(location.file, Path(location.file).read_bytes())
        if name in self.sources and self.sources[name].path.endswith(".py"):
            package = name if location.folders else name.rpartition(".")[0]
            self._unread += _imported_names(self.sources[name].content, package)

    def files(self) -> dict[str, bytes]:
        """The content of each file, by a name that is the same on every host."""
        named = {}
        for name, source in self.sources.items():
            depth = name.count(".") + 1 + bool(self.locations[name].folders)
            named["/".join(Path(source.path).parts[-depth:])] = source.content
        return dict(sorted(named.items()))

    def _locate(self, name: str) -> Location | None:
        if name not in self.locations:
            parent, dot, last = name.rpartition(".")
            if not dot:
                found = find_local(name, self.own_folders, self.path)
            elif not (package := self._locate(parent)):
                found = None
            elif last == "*":  # `__all__` may name any module of the package
                files = (file for folder in package.folders for file in Path(folder).glob("*.py"))
                self._unread += [f"{parent}.{f.stem}" for f in files if f.stem != "__init__"]
                found = None
            else:
                found = find_in(last, package.folders) if last else None
            if found:
                self.include(name, found)
        return self.locations.get(name)
