"""Precoding a block, all at once or slot by slot."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from precoder.arrays import Bits, Complex, Ints
from precoder.bits import to_stream
from precoder.checks import SOLVERS, check_channel, check_job, check_options, isi_warning
from precoder.method import Options, Size
from precoder.names import choose
from precoder.plugins.functions import label_of
from precoder.registry import find_method
from precoder.waveforms.base import Waveform
from precoder.waveforms.single_carrier import SingleCarrier


class SlotPrecoder:
    """One block's precoder: feed it symbols, and take antenna vectors as they are ready.

    It takes the options of `precode` and gives the same bits, however the symbols are split.

    >>> sender = SlotPrecoder(np.ones((2, 1, 3)), method="max-min", order=4)
    >>> len(sender.feed([0])), len(sender.feed([1])), len(sender.finish())
    (0, 1, 1)

    Attributes:
        delay: How many slots the output trails the input; None if it needs the whole block.
    """

    def __init__(
        self,
        channel: ArrayLike,
        method: str | Callable[..., Any] = "max-sum-min",
        order: int = 8,
        solver: str = "native",
        *,
        lookahead: int | None = None,
        snr_db: float | None = None,
        warmup_slots: int = 0,
        modulation: str = "psk",
        waveform: Waveform | None = None,
        **options: Any,
    ) -> None:
        taps = check_channel(channel)
        if choose(solver, SOLVERS, "solver") != "native":
            options["solver"] = solver
        if lookahead is not None:
            options["lookahead"] = lookahead
        if not isinstance(waveform, Waveform | None):
            raise ValueError(f"waveform must be a precoder.Ofdm(...) or None, not {waveform!r}")
        waveform = (waveform or SingleCarrier()).for_channel(len(taps))
        self._start(
            taps, method, Options(order, snr_db, warmup_slots, options, modulation, waveform)
        )

    def _start(self, taps: Complex, method: str | Callable[..., Any], given: Options) -> None:
        self._method = find_method(method)
        self._name = name = method if isinstance(method, str) else label_of(method)
        if self._method.engine is None:
            raise ValueError(f"{name} is an unquantised bound. Use it with `onebit sweep`")
        self._options = check_options(name, self._method, given)
        self._size = Size(taps.shape[2], taps.shape[1], taps.shape[0], 0)
        check_job(name, self._method, self._size, self._options)
        self._engine = self._method.engine(taps, self._options)
        self._constellation, self._finished = self._options.constellation, False
        delay = self._method.delay
        self.delay: int | None = delay(len(taps), self._options) if delay else None

    @property
    def fallbacks(self) -> int:
        """Programs so far whose native answer failed its certificate and went to HiGHS."""
        return self._engine.fallbacks

    def feed(self, symbols: ArrayLike) -> Complex:
        """Take one slot [user] or several [slot, user]; give those now ready, [slot, antenna]."""
        return to_stream(self._engine.push(self._checked(np.atleast_2d(symbols)), False))

    def finish(self) -> Complex:
        """End the block and give the slots still held back, [slot, antenna]."""
        return to_stream(self._whole(np.zeros((0, self._size.users), np.int64)))

    def _checked(self, symbols: ArrayLike) -> Ints:
        if self._finished:
            raise ValueError("this block has ended; make a new SlotPrecoder for the next one")
        array = self._constellation.check_symbols(symbols)
        if array.ndim != 2 or array.shape[1] != self._size.users:
            raise ValueError(
                f"symbols must have shape (slot, user) with {self._size.users} users, as the "
                f"channel's (tap, user, antenna) has, not {array.shape}"
            )
        if self.delay is None:
            size = self._size._replace(slots=self._size.slots + len(array))
            check_job(self._name, self._method, size, self._options)
            self._size = size
        return array

    def _whole(self, symbols: ArrayLike) -> Bits:
        array = self._checked(symbols)
        self._finished = True
        return self._engine.push(array, True)


def sender_for(channel: ArrayLike, method: str, options: Options) -> SlotPrecoder:
    """A `SlotPrecoder` for options that are already together, whatever their names."""
    sender = SlotPrecoder.__new__(SlotPrecoder)
    sender._start(check_channel(channel), method, options)
    return sender


def packed_slots(sender: SlotPrecoder, symbols: Ints, batch: int) -> Iterator[bytes]:
    """Feed a block `batch` slots at a time, and yield packed slots as soon as they are designed.

    This is `feed` and `finish` with the checks paid once a block. A step may yield no slot.
    """
    array = sender._checked(symbols)
    push, packbits = sender._engine.push, np.packbits
    if batch == 1 and (each_packed := getattr(sender._engine, "each_packed", None)):
        yield from each_packed(array)
    else:
        for start in range(0, len(array), batch):
            yield packbits(push(array[start : start + batch], False), 1).tobytes()
    yield packbits(sender._whole(array[:0]), 1).tobytes()


def precode(
    channel: ArrayLike,
    symbols: ArrayLike,
    method: str | Callable[..., Any] = "max-sum-min",
    order: int = 8,
    solver: str = "native",
    *,
    lookahead: int | None = None,
    snr_db: float | None = None,
    warmup_slots: int = 0,
    modulation: str = "psk",
    waveform: Waveform | None = None,
    **options: Any,
) -> Complex:
    """Design x so that y_t = sum_l H_l x_{t-l} is decided as the users' symbols.

    Args:
        channel: Taps H, complex [tap, user, antenna].
        symbols: Integers in 0..order-1, [slot, user]. Silence comes before the first slot.
        method: A one-bit method of `method_names()`, `FILE.py:FUNCTION`, or a function. The
            unquantised bounds `zf-ideal` and `relaxed-limit` work in sweeps only.
        order: The number of points: 2, 4, ... 64 for PSK, and 4, 16, ... 1024 for QAM.
        solver: `native`, `highs` or `exact`, where the method has a choice.
        lookahead: Symbols of look-ahead for `horizon`; by default it suits the channel.
        snr_db: Transmit power over noise power, for methods that design for a noise level.
        warmup_slots: Leading slots that are not counted; a method may ask no margin of them.
        modulation: `"psk"` or `"qam"`.
        waveform: `Ofdm(...)`, or None for single carrier. With OFDM, `symbols` is
            [OFDM symbol x subcarrier, user], and the result has each OFDM symbol's cyclic prefix.
        **options: The method's own options, or keyword arguments of a user's function.

    Returns:
        The antenna streams, complex [slot, antenna], each entry ±1±1j.

    >>> precode(np.ones((1, 1, 2)), [[0], [2]], method="passive", order=4)
    array([[ 1.+1.j,  1.+1.j],
           [-1.-1.j, -1.-1.j]])
    """
    options |= {"lookahead": lookahead, "snr_db": snr_db, "warmup_slots": warmup_slots}
    sender = SlotPrecoder(
        channel, method, order, solver, modulation=modulation, waveform=waveform, **options
    )
    if warning := isi_warning(sender._options.waveform, sender._size.taps):
        warnings.warn(warning, stacklevel=2)
    return to_stream(sender._whole(symbols))
