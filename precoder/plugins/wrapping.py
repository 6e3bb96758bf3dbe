"""A user's function as a method: what it is given, and the checks on what it returns."""

import contextlib
import copy
import functools
import inspect
import traceback
from collections.abc import Callable
from typing import Any

import numpy as np

from precoder.arrays import Complex, Ints
from precoder.method import Method, Option, Options, Size, WholeBlock

_OFFERED = ("order", "snr_db", "warmup_slots")
# Only a function that names these knows of QAM and OFDM. `**kwargs` does not count.
_IF_NAMED = ("modulation", "waveform")
_RESERVED = (*_OFFERED, *_IF_NAMED)
_NOT_GIVEN = inspect.Parameter.empty


def describe_error(error: BaseException, file: str) -> str:
    """An error in the user's code, with the last line of `file` that it passed through."""
    lines = [f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == file]
    return f"{type(error).__name__}: {error}" + (f" (line {lines[-1]})" if lines else "")


def _parameters(function: Callable[..., object], name: str) -> tuple[list[str], dict[str, bool]]:
    """What the function takes of that which we offer, and whether each other option is needed."""
    try:
        signature = inspect.signature(function)
        rest = signature.parameters.keys() - signature.bind_partial(None, None).arguments.keys()
        parameters = [p for p in signature.parameters.values() if p.name in rest]
        named = [p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
        takes_all = any(p.kind is p.VAR_KEYWORD for p in parameters)
        wanted = [key for key in _OFFERED if takes_all or key in signature.parameters]
        wanted += [p.name for p in named if p.name in _IF_NAMED]
        options = {p.name: p.default is p.empty for p in named if p.name not in _RESERVED}
        signature.bind(None, None, **dict.fromkeys([*wanted, *options]))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"the precoder {name} must be a function of (channel, symbols) and, by name, "
            f"any of {', '.join(_OFFERED + _IF_NAMED)} and options of its own: {error}"
        ) from error
    return wanted, options


def _checked_stream(stream: Any, shape: tuple[int, int], name: str) -> Complex:
    if stream.shape != shape or stream.dtype.kind not in "iufc":
        raise ValueError(
            f"the precoder {name} must return a complex array of shape (slot, antenna) = "
            f"{shape}, not {stream.dtype} of shape {stream.shape}"
        )
    wrong = np.argwhere((np.abs(stream.real) != 1) | (np.abs(stream.imag) != 1))
    if len(wrong):
        slot, antenna = wrong[0]
        raise ValueError(
            f"the precoder {name} is not one-bit: slot {slot}, antenna {antenna} is "
            f"{stream[slot, antenna]}. Every entry must be ±1±1j, with no power scaling"
        )
    return np.array(stream, np.complex128)


def wrap(
    function: Callable[..., object],
    name: str,
    context: Callable[[], contextlib.AbstractContextManager[None]] = contextlib.nullcontext,
) -> Method:
    """The method that calls `function` once for each block, inside `context`."""
    wanted, own = _parameters(function, name)
    file = getattr(getattr(function, "__code__", None), "co_filename", "")

    def given(options: Options) -> dict[str, Any]:
        """The options that were set. The function's own defaults apply to the others."""
        values = {key: value for key, value in options.own.items() if value is not _NOT_GIVEN}
        for key in (key for key, needed in own.items() if needed and key not in values):
            raise ValueError(
                f"the precoder {name} has no default for {key!r}; set precoder.options.{key}, "
                f"or pass {key}= to precode"
            )
        return {key: copy.deepcopy(v) if isinstance(v, list) else v for key, v in values.items()}

    def memory_bytes(size: Size, options: Options) -> float:
        given(options)  # every job is sized first, so a missing option is found before any work
        return 64.0 * options.waveform.slots(size.slots) * size.antennas

    def design(channel: Complex, symbols: Ints, options: Options) -> Complex:
        extras = {key: getattr(options, key) for key in wanted} | given(options)
        try:
            with context():
                stream = np.asarray(function(channel.copy(), symbols.copy(), **extras))
        except (Exception, SystemExit) as error:
            cause = describe_error(error, file)
            raise ValueError(f"the precoder {name} failed: {cause}") from error
        return _checked_stream(
            stream, (options.waveform.slots(len(symbols)), channel.shape[2]), name
        )

    return Method(
        memory_bytes=memory_bytes,
        engine=functools.partial(WholeBlock, design),
        snr="needed" if "snr_db" in wanted else "unused",
        options=dict.fromkeys(own, Option(_NOT_GIVEN)),
        modulations=("psk", "qam") if "modulation" in wanted else ("psk",),
        waveforms=("single-carrier", "ofdm") if "waveform" in wanted else ("single-carrier",),
    )
