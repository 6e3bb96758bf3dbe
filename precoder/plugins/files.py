"""Running a user's file with its own, up-to-date helper modules.

Python keeps one module for each name, for as long as the process lives. Two plug-ins may each have
a `utils.py`, and a user may edit it between two calls. So a plug-in's helpers are in `sys.modules`
only while its code runs, unless the calling program would import the very same files.
"""

import contextlib
import hashlib
import importlib.abc
import importlib.util
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import CodeType, ModuleType
from typing import cast

from precoder.method import Method
from precoder.plugins.sources import Helpers, Location, Source, find_in, is_installed, source_text
from precoder.plugins.wrapping import describe_error, wrap

_lock = threading.RLock()
_loaded: dict[str, "_Plugin"] = {}
_last_read: dict[str, bytes] = {}
_pinned = threading.Event()


def split(name: str) -> tuple[str, str] | None:
    """The file and function of a name like `mine.py:design`; None for any other name."""
    file, _, function = name.strip().rpartition(":")
    if name.strip().lower().endswith(".py"):
        raise ValueError(f"name the function too, as in '{name}:my_function'")
    return (file, function) if file.lower().endswith(".py") else None


def pin() -> None:
    """From now on, keep each file as it was first loaded: this process measures one version."""
    _pinned.set()


def _current(file: str, what: str) -> "_Plugin":
    """The loaded file. It runs once, and again if it or a helper has changed."""
    with _lock:
        plugin = _loaded.get(path := os.path.abspath(file))
        if not plugin or not (_pinned.is_set() or plugin.is_current()):
            _loaded.pop(path, None)
            plugin = _loaded[path] = _load(file, what)
        return plugin


def from_file(file: str, function: str) -> Method:
    """The method `FILE.py:FUNCTION`."""
    return _current(file, "precoder").method(function)


def load_object(file: str, name: str, what: str) -> object:
    """A function or class of the user's `what` file, whose code may run later on any thread."""
    if (folder := str(Path(file).resolve().parent)) not in sys.path:
        sys.path.append(folder)
    return _current(file, what).find(name, "class or function")


def code_of(file: str) -> dict[str, bytes]:
    """The content of a user's file and of its helpers, by name. This runs nothing.

    If the file is loaded, the answer also covers the folders that it added to `sys.path`.
    """
    plugin = _loaded.get(os.path.abspath(file))
    if not plugin or not (_pinned.is_set() or plugin.is_current()):
        plugin = _Plugin(file)
    return dict(plugin.code)


def _load(file: str, what: str) -> "_Plugin":
    plugin = _Plugin(file, what)
    expected = plugin.code
    plugin.run()
    if not plugin.added_folders:
        return plugin
    # The file changed `sys.path`, so only now can all its helpers be found.
    informed = _Plugin(file, what, plugin.helpers)
    misled = any(informed.code.get(name) != content for name, content in expected.items())
    if misled or informed.uses_numba:
        informed.run()
        return informed
    plugin.helpers, plugin.code = informed.helpers, informed.code
    return plugin


def _is_at(module: ModuleType, location: Location) -> bool:
    if location.file:
        return os.path.abspath(getattr(module, "__file__", None) or "") == location.file
    return tuple(dict.fromkeys(getattr(module, "__path__", ()))) == location.folders


def _take_out(top: str) -> dict[str, ModuleType]:
    """Remove a top-level module and its submodules from `sys.modules`, and return them."""
    if top not in sys.modules:
        return {}
    is_package = hasattr(sys.modules[top], "__path__")
    inside = (
        [name for name in list(sys.modules) if name.startswith(f"{top}.")] if is_package else []
    )
    return {name: sys.modules.pop(name) for name in (top, *inside)}


def _tagged(code: CodeType, tag: str) -> CodeType:
    """`code`, with `tag` added to the qualified name of each function.

    Numba names its cache files and its machine code after a function, and watches only that
    function's own file. Without the tag, it would keep the code of a helper that was edited, or
    link the kernel of another plug-in.
    """
    inner = tuple(_tagged(c, tag) if isinstance(c, CodeType) else c for c in code.co_consts)
    return code.replace(co_consts=inner, co_qualname=f"{code.co_qualname}_{tag}")


class _Plugin(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """One version of a user's file. While it is active, it finds and loads its own helpers."""

    def __init__(self, file: str, what: str = "precoder", earlier: Helpers | None = None) -> None:
        try:
            self._main = Source(os.path.abspath(file), Path(file).read_bytes())
        except OSError as error:
            raise ValueError(
                f"cannot read the {what} file {file}: {error.strerror}. Check the path"
            ) from error
        folder = str(Path(file).resolve().parent)
        self._file, self._what = file, what
        self.helpers = Helpers([folder], [*sys.path, folder])
        if earlier:
            self.helpers = Helpers(earlier.own_folders, earlier.path)
            self.helpers.add(*earlier.locations)
        self.helpers.add_imports_of(self._main.content)
        self.code = self.helpers.files() | {Path(file).name: self._main.content}
        self.uses_numba = any(b"numba" in content for content in self.code.values())
        self.added_folders: list[str] = []
        self._modules: dict[str, dict[str, ModuleType]] = {}
        self._imported: set[str] = set()
        self._methods: dict[str, Method] = {}
        # Numba's cache stores this name, so it must be the same in every process.
        place = hashlib.sha256(os.fsencode(self._main.path)).hexdigest()[:16]
        self._module = ModuleType(f"_onebit_user_{place}")

    def is_current(self) -> bool:
        """Whether all its files are as they were read."""
        try:
            sources = (self._main, *self.helpers.sources.values())
            return all(Path(path).read_bytes() == content for path, content in sources)
        except OSError:
            return False

    def run(self) -> None:
        """Run the file's top level."""
        sources = dict(self.helpers.sources.values())
        if any(_last_read.get(path, content) != content for path, content in sources.items()):
            for top, location in self._top_level():
                if top in sys.modules and _is_at(sys.modules[top], location):
                    _take_out(top)
        self._module.__file__ = self._main.path
        sys.modules[self._module.__name__] = self._module  # dataclasses look their module up here
        try:
            with self.active():
                self._execute(self._main, self._module)
        except (Exception, SystemExit) as error:
            cause = describe_error(error, self._main.path)
            raise ValueError(f"the {self._what} file {self._file} failed: {cause}") from error
        finally:
            _last_read.update(self.helpers.sources.values())
        self.code = self.helpers.files() | self.code

    def find(self, name: str, kind: str) -> Callable[..., object]:
        if not callable(found := getattr(self._module, name, None)):
            names = [
                key
                for key, value in vars(self._module).items()
                if callable(value) and getattr(value, "__module__", "") == self._module.__name__
            ]
            raise ValueError(f"{self._file} has no {kind} {name!r}; it has: {', '.join(names)}")
        return cast(Callable[..., object], found)

    def method(self, function: str) -> Method:
        if function not in self._methods:
            name = f"{Path(self._file).name}:{function}"
            self._methods[function] = wrap(self.find(function, "function"), name, self.active)
        return self._methods[function]

    def _top_level(self) -> list[tuple[str, Location]]:
        return [item for item in self.helpers.locations.items() if "." not in item[0]]

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        """Inside, `import` gives this plug-in's helpers, and `sys.path` is the plug-in's."""
        with _lock:
            outer_path, path = sys.path, self.helpers.path
            entered = [*path, *(folder for folder in outer_path if folder not in path)]
            hidden, shared = {}, set()
            for top, location in self._top_level():
                present = sys.modules.get(top)
                if present and top not in self._modules and _is_at(present, location):
                    shared.add(top)
                else:
                    hidden[top] = _take_out(top)
                    sys.modules.update(self._modules.get(top, {}))
            sys.path, self.helpers.path = list(entered), entered
            sys.meta_path.insert(sys.meta_path.index(PathFinder), self)
            try:
                yield
            finally:
                sys.meta_path.remove(self)
                self._follow_path()
                # A library that extends the path on import needs it to stay so.
                outer_path += [f for f in sys.path if f not in entered and is_installed(f)]
                sys.path = outer_path
                ours = [(t, at) for t, at in self._top_level() if t in self._imported - shared]
                if any(hidden.values()) or any(find_in(t, sys.path) != at for t, at in ours):
                    self._modules.update({top: _take_out(top) for top, _ in ours})
                for modules in hidden.values():
                    sys.modules.update(modules)

    def _follow_path(self) -> None:
        """Take note of the folders that the user's code has put on `sys.path`."""
        new = (os.path.abspath(folder) for folder in sys.path if folder not in self.helpers.path)
        if added := [folder for folder in new if not is_installed(folder)]:
            self.added_folders += added
            self.helpers.own_folders = list(dict.fromkeys(added + self.helpers.own_folders))
        self.helpers.path = list(dict.fromkeys(sys.path))

    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if path is None:
            self._follow_path()
        self.helpers.add(fullname)
        if not (location := self.helpers.locations.get(fullname)):
            return None
        self._imported.add(fullname)
        if not location.file:
            spec = ModuleSpec(fullname, None, is_package=True)
            spec.submodule_search_locations = list(location.folders)
            return spec
        # Python's own loader trusts bytecode that is less than a second older than an edit.
        is_source = location.file.endswith(".py") and fullname in self.helpers.sources
        return importlib.util.spec_from_file_location(
            fullname,
            location.file,
            loader=self if is_source else None,
            submodule_search_locations=list(location.folders) or None,
        )

    def exec_module(self, module: ModuleType) -> None:
        self._execute(self.helpers.sources[module.__name__], module)

    def _execute(self, source: Source, module: ModuleType) -> None:
        code = compile(source_text(source.content), source.path, "exec", dont_inherit=True)
        if self.uses_numba:
            code = _tagged(code, hashlib.sha256(b"\0".join(self.code.values())).hexdigest()[:12])
        exec(code, module.__dict__)
