"""Saving sounded channels as a channel file that is complete after every sounding."""

import math
import os
from pathlib import Path

from numpy.lib import format as npy

from precoder.arrays import Complex
from sdr.radios.base import RadioError

CHANNELS = "channels.npy"
AXES = "draw,tap,user,antenna"


class ChannelLog:
    """A .npy file with the axes AXES. A resumed run adds to it, and nothing is overwritten."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def add(self, taps: Complex) -> None:
        """Append one channel realisation, [tap, user, antenna]."""
        header = {"descr": "<c8", "fortran_order": False, "shape": (0, *taps.shape)}
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with open(os.open(self.path, os.O_RDWR | os.O_CREAT, 0o666), "r+b") as file:
            if not os.fstat(file.fileno()).st_size:
                npy.write_array_header_1_0(file, header)
                file.seek(0)
            try:
                npy.read_magic(file)
                (count, *shape), fortran, dtype = npy.read_array_header_1_0(file)
                ours = (tuple(shape), fortran, dtype.str) == (taps.shape, False, "<c8")
            except ValueError:
                ours = False
            if not ours:
                raise RadioError(f"{self.path} holds something else. Choose another --out")
            end = file.seek(count * 8 * math.prod(taps.shape), os.SEEK_CUR)
            try:
                file.write(taps.astype("<c8").tobytes())
                file.truncate()
            except OSError:  # a full disk must not cost the earlier soundings
                os.truncate(self.path, end)
                raise
            file.seek(0)  # NumPy pads the header so that the first axis can grow in place
            npy.write_array_header_1_0(file, header | {"shape": (count + 1, *taps.shape)})
