"""SigMF recordings of a run: the antennas' `streams`, and the users' `samples`."""

import contextlib
import hashlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from sigmf import SigMFFile

from precoder.arrays import Samples
from precoder.bits import slot_bytes
from precoder.limits import MAX_SLOTS, MAX_USERS
from sdr.files import check_format, read_json, write_atomically

FORMAT = 1
_EXTENSION = {"name": "onebit", "version": f"{FORMAT}.0.0", "optional": True}
_SAMPLE_BYTES = {"ci8": 2, "cf32_le": 8}
_PIECE_BYTES = 1 << 20
_RESTORE = "Restore it from a copy"


def _read_fields(path: Path) -> dict[str, Any]:
    """The global fields of a metadata file of ours."""
    fields = read_json(path).get("global")
    if not isinstance(fields, dict):
        raise ValueError(f"{path} is damaged (it has no global fields). {_RESTORE}")
    check_format(fields.get("onebit:format"), FORMAT, path)
    return fields


class _Track:
    """One recording. Its rows go straight to the operating system, so a kill loses none."""

    def __init__(self, stem: Path, fields: dict[str, Any], first_slot: int) -> None:
        self._data, self._meta = stem.with_suffix(".sigmf-data"), stem.with_suffix(".sigmf-meta")
        self._fields = fields
        self._row_bytes = _SAMPLE_BYTES[fields["core:datatype"]] * fields["core:num_channels"]
        self._bytes = first_slot * self._row_bytes
        self._hash = hashlib.sha512()
        if first_slot:
            stored = _read_fields(self._meta)
            for key in ("core:datatype", "core:num_channels", "onebit:slots_per_block"):
                if stored.get(key) != fields[key]:
                    raise ValueError(f"{self._meta} has another {key} than this run; start afresh")
            held = self._data.stat().st_size // self._row_bytes if self._data.exists() else 0
            if held < first_slot:
                raise ValueError(
                    f"{self._data} holds {held:,} slots and the run resumes at slot "
                    f"{first_slot:,}. {_RESTORE}, or start afresh with another --out"
                )

    def open(self) -> None:
        # The metadata first, so that it never claims more than the data hold.
        self.describe()
        self._file = self._data.open("a+b", buffering=0)
        self._file.truncate(self._bytes)
        self._file.seek(0)
        while piece := self._file.read(_PIECE_BYTES):
            self._hash.update(piece)

    def add(self, rows: bytes) -> None:
        try:
            left = memoryview(rows)
            while left:
                left = left[self._file.write(left) :]
        except OSError as error:
            with contextlib.suppress(OSError):
                self._file.truncate(self._bytes)  # half a row would make it unreadable
            raise OSError(error.errno, error.strerror, str(self._data)) from error
        self._hash.update(rows)
        self._bytes += len(rows)

    def describe(self, final: bool = False) -> None:
        """Replace the metadata in one step. Data that may still grow get no checksum."""
        fields = {**self._fields, "onebit:slots": self._bytes // self._row_bytes}
        if final:
            fields["core:sha512"] = self._hash.hexdigest()
        recording = SigMFFile(global_info=fields)
        recording.add_capture(0)
        write_atomically(self._meta, recording.dumps() + "\n")

    def close(self) -> None:
        if not self._file.closed:
            with self._file:
                self.describe(final=True)


class Recorder:
    """Writes a run's two recordings as it goes.

    With `first_block` above 0 it cuts those in `folder` back to that block and appends to them.
    """

    def __init__(
        self,
        folder: str | os.PathLike[str],
        *,
        antennas: int,
        users: int,
        slots_per_block: int,
        sample_rate_hz: float | None,
        description: str,
        first_block: int = 0,
        lead_in: int = 0,
    ) -> None:
        def track(name: str, datatype: str, channels: int, what: str, early: int = 0) -> _Track:
            fields = {
                "core:datatype": datatype,
                "core:num_channels": channels,
                "core:description": f"{what} {description}",
                "core:recorder": "onebit-testbed",
                "core:extensions": [_EXTENSION],
                "onebit:format": FORMAT,
                "onebit:slots_per_block": early + slots_per_block,
            }
            if early:
                fields["onebit:lead_in_slots"] = early
            if sample_rate_hz and sample_rate_hz >= 1:  # some SigMF versions allow no less
                fields["core:sample_rate"] = float(sample_rate_hz)
            return _Track(Path(folder, name), fields, first_block * (early + slots_per_block))

        self._antennas = antennas
        self._streams = track(
            "streams", "ci8", antennas, "One-bit streams, one channel for each antenna.", lead_in
        )
        self._samples = track(
            "samples", "cf32_le", users, "Received samples, one channel for each user."
        )
        Path(folder).mkdir(parents=True, exist_ok=True)
        with contextlib.ExitStack() as stack:
            for recording in (self._streams, self._samples):
                recording.open()
                stack.callback(recording.close)
            self._open = stack.pop_all()

    def add_streams(self, packed: bytes) -> None:
        """Append slots in the packed form of `precoder.bits`."""
        rows = np.frombuffer(packed, np.uint8).reshape(-1, slot_bytes(self._antennas))
        bits = np.unpackbits(rows, axis=1, count=2 * self._antennas).view(np.int8)
        self._streams.add((1 - 2 * bits).tobytes())

    def add_samples(self, samples: Samples) -> None:
        """Append received samples [slot, user]; a lost slot is a row of NaN."""
        self._samples.add(np.asarray(samples, "<c8").tobytes())

    def flush(self) -> None:
        """Bring the metadata's slot counts up to date."""
        self._streams.describe()
        self._samples.describe()

    def close(self) -> None:
        """Add the checksums. Safe to call twice."""
        self._open.close()


def read_samples(folder: str | os.PathLike[str]) -> Iterator[Samples]:
    """A recording's received samples [slot, user], a block at a time; the last may be short."""
    meta, data = Path(folder, "samples.sigmf-meta"), Path(folder, "samples.sigmf-data")
    fields = _read_fields(meta)

    def count(key: str, least: int, most: int) -> int:
        value = fields.get(key)
        if type(value) is not int or not least <= value <= most:
            raise ValueError(f"{meta} is damaged: {key} is {value!r:.40}. {_RESTORE}")
        return value

    users = count("core:num_channels", 1, MAX_USERS)
    block_slots = count("onebit:slots_per_block", 1, MAX_SLOTS)
    promised = count("onebit:slots", 0, 2**63)
    if fields.get("core:datatype") != "cf32_le":
        raise ValueError(f"{meta} is damaged: core:datatype must be cf32_le. {_RESTORE}")
    try:
        file = data.open("rb")
    except OSError as error:
        raise ValueError(f"cannot read {data}: {error.strerror}. {_RESTORE}") from error
    with file:
        # A killed run may have written more than its metadata say, and even part of a row.
        slots = os.fstat(file.fileno()).st_size // (8 * users)
        if slots < promised:
            raise ValueError(f"{data} is truncated: {slots:,} of {promised:,} slots. {_RESTORE}")
        checksum = fields.get("core:sha512")
        if checksum and hashlib.file_digest(file, "sha512").hexdigest() != checksum:
            raise ValueError(f"{data} is damaged: its checksum does not match. {_RESTORE}")
        file.seek(0)
        for start in range(0, slots, block_slots):
            rows = file.read(8 * users * min(block_slots, slots - start))
            yield np.frombuffer(rows, "<c8").astype(np.complex64).reshape(-1, users)
