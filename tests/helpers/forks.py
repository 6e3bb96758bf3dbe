"""Starting the product's processes by fork, from a server that has already imported everything.

The tests start several hundred processes, and importing NumPy, SciPy, Numba and Matplotlib takes
far longer than the work that most of them do. After `install()`, a `subprocess.Popen` of
`python -m MODULE`, for one of `MODULES`, is forked from the server. So is a `python -c` whose code
begins with `MAY_FORK`. The process is still a real child of its caller, with its own command line,
environment, files, signals and exit code.

A process starts in the ordinary way:

- if the test uses the fixture `real_start`, or NO_FORK_SERVER is set, or this is not Linux;
- if its environment or module path could change what an import does;
- if it is any other command, such as one behind `unshare`.
"""

import atexit
import contextlib
import ctypes
import gc
import importlib
import inspect
import io
import json
import os
import pkgutil
import runpy
import signal
import socket
import subprocess
import sys
import threading
import types
from pathlib import Path

import psutil
import quick_plots

MODULES = ("testbed", "testbed.roles", "sims.sweep.worker", "testbed.reports.live_plot")
MAY_FORK = "# This script does not depend on what has been imported.\n"
# Variables that no import reads, and one that importing threadpoolctl sets.
FREE = ("PYTEST_", "ONEBIT_", "PYTHONPATH", "PATH", "TERM", "COLUMNS", "LINES", "KMP_DUPLICATE")
# What the product imports late.
LIBRARIES = (
    *("highspy", "h5py", "sigmf", "rich.live", "rich.progress", "numba.np.arrayobj"),
    *("scipy.fft", "scipy.interpolate", "scipy.io", "scipy.linalg", "scipy.special"),
)

_NAME = "fork-server"
_PR_SET_NAME, _PR_SET_CHILD_SUBREAPER = 15, 36
_ENVIRONMENT = dict(os.environ)
_HELPERS = Path(__file__).resolve().parent
_ROOT = _HELPERS.parents[1]
_execute_child, _children = subprocess.Popen._execute_child, psutil.Process.children
_lock, _server = threading.Lock(), None


def install():
    if sys.platform == "linux" and not os.environ.get("NO_FORK_SERVER"):
        subprocess.Popen._execute_child = _fork_or_execute
        psutil.Process.children = _children_but_servers


def _children_but_servers(process, recursive=False):
    found = []
    for child in _children(process, recursive):
        with contextlib.suppress(psutil.NoSuchProcess):
            found += [child] * (child.name() != _NAME)
    return found


def _prctl(option, value):
    ctypes.CDLL(None).prctl(option, value, 0, 0, 0)


def _program_of(words):
    """The module or script that a command runs, if it may be forked, and its arguments."""
    rest = words[1:]
    while rest[:1] in (["-P"], ["-u"]):
        rest = rest[1:]
    kind, program = (*rest, "", "")[:2]
    known = (kind == "-m" and program in MODULES) or (kind == "-c" and program.startswith(MAY_FORK))
    return (program, rest[2:]) if known and words[0] == sys.executable else None


def _read_by_imports(environment):
    return {
        name: value
        for name, value in environment.items()
        if not name.startswith(FREE) and not (name.endswith("_THREADS") and value == "1")
    }


# The caller's side.


def _fork_or_execute(popen, *arguments):
    given = inspect.signature(_execute_child).bind(popen, *arguments).arguments
    special = ("executable", "preexec_fn", "shell", "uid", "gid", "gids")
    if not any(given[name] for name in special) and not isinstance(given["args"], str | bytes):
        words = list(map(os.fsdecode, given["args"]))
        environment = dict(os.environ if given["env"] is None else given["env"])
        if (
            _program_of(words)
            and _read_by_imports(environment) == _read_by_imports(_ENVIRONMENT)
            and (pid := _ask_for_fork(words, environment, given))
        ):
            popen.pid, popen._child_created = pid, True
            pipes = ("p2cread", "p2cwrite", "c2pread", "c2pwrite", "errread", "errwrite")
            return popen._close_pipe_fds(*(given[name] for name in pipes))
    return _execute_child(popen, *arguments)


def _ask_for_fork(words, environment, given):
    """The new process's id, or 0 if the server cannot start it faithfully."""
    global _server
    streams = (given["p2cread"], given["c2pwrite"], given["errwrite"])
    files = {number: number if fd == -1 else fd for number, fd in enumerate(streams)}
    files |= {fd: fd for fd in given["pass_fds"]}
    stops = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
    request = {
        "words": words,
        "environment": environment,
        "folder": os.path.abspath(given["cwd"] or "."),
        "files": list(files),
        "session": given["start_new_session"],
        "group": given["process_group"],
        "blocked": list(signal.pthread_sigmask(signal.SIG_BLOCK, [])),
        "ignored": [number for number in stops if signal.getsignal(number) == signal.SIG_IGN],
    }
    with _lock:
        _server = _server or _start_server()
        ours, theirs = socket.socketpair()
        # The server's child forks again and ends. Linux gives the orphan to this process.
        _prctl(_PR_SET_CHILD_SUBREAPER, 1)
        try:
            with ours:
                with theirs:
                    text = json.dumps(request, default=str).encode()
                    socket.send_fds(_server, [text], [theirs.fileno(), *files.values()])
                return int(ours.recv(32) or 0)
        except OSError:  # a signal to the process group has killed the server
            return 0
        finally:
            _prctl(_PR_SET_CHILD_SUBREAPER, 0)


def _start_server():
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    paths = os.pathsep.join(map(str, (_ROOT, _HELPERS)))
    room_for_command_lines = " " * 8192
    with theirs:
        theirs.set_inheritable(True)
        code = f"import forks; forks.serve({theirs.fileno()})"
        command = [sys.executable, "-P", "-c", code, room_for_command_lines]
        os.posix_spawn(sys.executable, command, _ENVIRONMENT | {"PYTHONPATH": paths})
    return ours


# The server's side.


def serve(descriptor):
    _become_server(descriptor)
    gc.disable()
    _import_everything()
    install()
    quick_plots.install()
    gc.freeze()
    gc.enable()
    _serve(socket.socket(fileno=descriptor))


def _become_server(descriptor):
    _prctl(_PR_SET_NAME, _NAME.encode())
    signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
    _keep_only({descriptor: descriptor} | dict.fromkeys(range(3), os.open(os.devnull, os.O_RDWR)))


def _keep_only(files):
    """Give each open file its wanted number, and close all others."""
    import fcntl

    spare = {new: fcntl.fcntl(old, fcntl.F_DUPFD, max(files) + 1) for new, old in files.items()}
    for new, old in spare.items():
        os.dup2(old, new)
    for name in os.listdir("/proc/self/fd"):
        if int(name) not in files:
            with contextlib.suppress(OSError):
                os.close(int(name))


def _import_everything():
    names = list(LIBRARIES)
    for package in ("precoder", "sdr", "sims", "testbed"):
        found = pkgutil.walk_packages([str(_ROOT / package)], f"{package}.")
        names += [module.name for module in found]
    for name in names:
        unneeded = any(word in name for word in ("__main__", ".bench", "cluster", "notebook"))
        if name not in MODULES and not unneeded:
            with contextlib.suppress(Exception):  # the process that needs it will show the fault
                importlib.import_module(name)
    # Matplotlib imports its back ends and builds its formula parser at the first drawing.
    from matplotlib.figure import Figure

    figure = Figure((1, 1))
    figure.text(0, 0, "$10^{-1}$")
    figure.savefig(io.BytesIO(), format="png")
    # Numba compiles its own runtime before it loads the first kernel.
    from numba.core import registry, runtime

    runtime.rtsys.initialize(registry.cpu_target.target_context)
    from sims import provenance

    provenance.own_version()  # each of these is remembered
    provenance.own_source_digest()


def _serve(line):
    while True:
        text, descriptors, _, _ = socket.recv_fds(line, 1 << 17, 64)
        if not text:
            os._exit(0)
        request = json.loads(text)
        if not _hides_a_module(_module_path(request)):
            if not (between := os.fork()):
                line.detach()
                between = os.getpid()
                if not os.fork():
                    _become(request, descriptors, between)
                os._exit(0)
            os.waitpid(between, 0)
        for descriptor in descriptors:
            os.close(descriptor)


def _module_path(request):
    """The folders that the command would put in front of Python's own."""
    given = request["environment"].get("PYTHONPATH", "").split(os.pathsep)
    here = [] if "-P" in request["words"][1:3] else [request["folder"]]
    return here + [os.path.join(request["folder"], folder) for folder in given if folder]


def _hides_a_module(folders):
    return any(
        module.name in sys.modules or module.name == "sitecustomize"
        for module in pkgutil.iter_modules(set(folders) - set(sys.path))
    )


# The new process's side.


def _become(request, descriptors, between):
    global _server
    words, (program, arguments) = request["words"], _program_of(request["words"])
    starts_others = program not in MODULES[1:]
    while os.getppid() == between:
        os.sched_yield()
    if request["session"]:
        os.setsid()
    elif request["group"] != -1:
        os.setpgid(0, request["group"])
    answer, *files = descriptors
    files = dict(zip(request["files"], files, strict=True))
    if starts_others:  # its children must descend from it, so it needs a server of its own
        _server, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        if not os.fork():
            _server.detach()
            _become_server(theirs.fileno())
            _serve(theirs)
        number = max(*files, 100) + 1
        files[number] = _server.detach()
        theirs.close()
    else:
        subprocess.Popen._execute_child = _execute_child
    _prctl(_PR_SET_NAME, b"python")
    _show_command_line(words)
    os.write(answer, str(os.getpid()).encode())
    _keep_only(files)
    if starts_others:
        os.set_inheritable(number, False)
        _server = socket.socket(fileno=number)

    os.chdir(request["folder"])
    os.environ.clear()
    os.environ.update(request["environment"])
    sys.path[:] = dict.fromkeys(_module_path(request) + sys.path)
    importlib.invalidate_caches()
    sys.argv[:] = [program if program in MODULES else "-c", *arguments]
    _open_streams("-u" in words[1:3] or bool(os.environ.get("PYTHONUNBUFFERED")))
    for number in request["ignored"]:
        signal.signal(number, signal.SIG_IGN)
    os._exit(_run(program, request["blocked"]))


def _show_command_line(words):
    start, end = map(int, Path("/proc/self/stat").read_text().rpartition(")")[2].split()[45:47])
    line = b"\0".join(map(os.fsencode, words))[: end - start - 1]
    ctypes.memmove(start, line.ljust(end - start, b"\0"), end - start)


def _open_streams(unbuffered):
    for number, name in enumerate(("stdin", "stdout", "stderr")):
        old, through = getattr(sys, name), unbuffered and number > 0
        file = open(number, "wb" if number else "rb", 0 if through else -1, closefd=False)  # noqa: SIM115
        by_line = not through and (number == 2 or file.isatty())
        stream = io.TextIOWrapper(file, old.encoding, old.errors, "\n", by_line, through)
        setattr(sys, name, stream)
        setattr(sys, f"__{name}__", stream)


def _run(program, blocked):
    """Run the program and clean up as the interpreter would. Gives the exit code."""
    code = 0
    try:
        signal.pthread_sigmask(signal.SIG_SETMASK, blocked)
        if program in MODULES:
            runpy.run_module(program, run_name="__main__", alter_sys=True)
        else:
            sys.modules["__main__"] = main = types.ModuleType("__main__")
            exec(program, vars(main))
    except SystemExit as error:
        code = error.code or 0
        if not isinstance(code, int):
            print(code, file=sys.stderr)
            code = 1
    except BaseException:
        sys.excepthook(*sys.exc_info())
        code = 1
    threading._shutdown()
    atexit._run_exitfuncs()
    try:
        sys.stdout.flush()
        sys.stderr.flush()
    except (OSError, ValueError):
        return 120
    return code
