"""The bit error tester: received samples in, counts out. The receiver and replays share it."""

from typing import Any

import numpy as np

from precoder.arrays import Ints, Samples
from precoder.waveforms.ofdm import Ofdm
from sims.experiment import Experiment
from sims.metrics.scoring import detect, needs_whole_block
from sims.metrics.stopping import interval_note
from sims.metrics.subcarriers import error_by_subcarrier
from sims.metrics.tally import Estimate, Tally


def _row(estimate: Estimate, experiment: Experiment) -> dict[str, Any]:
    link = experiment.link
    return {
        "bits": int(estimate.bits),
        "bit_errors": round(estimate.errors),
        "ber": estimate.ber,
        "ci95": [estimate.low, estimate.high],
        "note": interval_note(estimate, experiment.channel.model, link.antennas, link.users),
    }


class BerCounter:
    """Counts errors against the payload that it regenerates from the seed."""

    def __init__(self, experiment: Experiment, checkpoint: dict[str, Any] | None = None) -> None:
        self._experiment, self._link = experiment, experiment.link
        self._tally = Tally(self._link.users)
        self.block = self._lost = self._lost_bits = self._held = 0
        self._waits, self._spread, self._spread_blocks = (
            needs_whole_block(experiment),
            np.zeros(()),
            0,
        )
        if checkpoint:
            self._tally = Tally.from_state(checkpoint["tally"])
            self.block, self._lost = checkpoint["blocks"], checkpoint["lost"]
            self._lost_bits = checkpoint["lost_bits"]
        self._keep = min(2048, max(256, 16384 // self._link.users))
        self._recent: list[tuple[Samples, Ints]] = []
        self._clear_block()

    def _clear_block(self) -> None:
        self._slot = self._bits = self._block_lost = self._block_lost_bits = 0
        self._errors = np.zeros(self._link.users, np.int64)
        self._waiting: list[Samples] = []

    def add(self, samples: Samples) -> None:
        """Count the next slots [slot, user], all of one block. A row with NaN is a lost slot."""
        link, first = self._link, self._slot
        if first == 0:
            self._symbols = self._experiment.payload(self.block)
        self._slot += len(samples)
        self._block_lost += int((~np.isfinite(samples).all(axis=1)).sum())
        if not self._waits:
            self._count(samples, first)
        else:
            self._waiting.append(samples)
            if self._slot == link.slots_per_block:
                self._count(np.concatenate(self._waiting), 0)
        if self._slot == link.slots_per_block:
            if self._bits:
                self._tally.add(self._errors, self._bits)
            self._lost += self._block_lost
            self._lost_bits += self._block_lost_bits
            self.block += 1
            self._clear_block()

    def _count(self, samples: Samples, first: int) -> None:
        constellation = self._link.constellation
        found = detect(self._experiment, samples, self._symbols, first)
        self._block_lost_bits += found.lost_rows * constellation.bits * self._link.users
        if len(found.values):
            self._errors = self._errors + found.errors
            self._bits += len(found.values) * constellation.bits
            self._remember(found.values.astype(np.complex64), found.symbols)
        if isinstance(ofdm := self._experiment.waveform, Ofdm) and not found.lost_rows:
            block = np.nan_to_num(samples).astype(np.complex128)
            spread = error_by_subcarrier(ofdm, constellation, block, self._symbols)
            self._spread, self._spread_blocks = self._spread + spread, self._spread_blocks + 1

    def subcarrier_error(self) -> list[float]:
        """With OFDM, the mean `error_by_subcarrier` of the blocks counted since the start."""
        mean = self._spread / self._spread_blocks if self._spread_blocks else np.zeros(0)
        return [float(f"{error:.4g}") for error in mean]

    def _remember(self, samples: Samples, symbols: Ints) -> None:
        self._recent.append((samples, symbols.copy()))
        self._held += len(samples)
        while self._held - len(self._recent[0][0]) >= self._keep:
            self._held -= len(self._recent.pop(0)[0])

    def snapshot(self) -> "BerCounter":
        """A copy that later samples leave as it is."""
        twin = object.__new__(BerCounter)
        vars(twin).update(vars(self), _tally=self._tally.copy(), _recent=list(self._recent))
        return twin

    def points(self) -> dict[str, np.ndarray]:
        """The latest `samples`, as decided on, and their `symbols`, [row, user]; may be empty."""
        if not self._recent:
            return {}
        samples, symbols = (np.concatenate(part) for part in zip(*self._recent, strict=True))
        return {"samples": samples[-self._keep :], "symbols": symbols[-self._keep :]}

    def counts(self, sent: int = 0, lost_on_wire: int = 0) -> dict[str, Any]:
        """The counted part of `result.json`; only its `checkpoint` leaves out a part block."""
        experiment, link, tally = self._experiment, self._link, self._tally.copy()
        if self._bits:
            tally.add(self._errors, self._bits)
        total = _row(tally.estimate(), experiment)
        lost_bits = self._lost_bits + self._block_lost_bits
        lost_bits += lost_on_wire * link.constellation.bits * link.users
        offered = total["bits"] + lost_bits
        total["ber_if_lost_wrong"] = (
            (total["bit_errors"] + lost_bits) / offered if offered else None
        )
        planned = link.blocks * link.slots_per_block
        reached, lost = (
            self.block * link.slots_per_block + self._slot,
            self._lost + self._block_lost,
        )
        return {
            "users": [
                {"user": user, **_row(tally.estimate(user), experiment)}
                for user in range(link.users)
            ],
            "total": total,
            "slots": {
                "planned": planned,
                "sent": min(planned, max(sent, reached + lost_on_wire)),
                "received": reached - lost,
                "lost": lost + lost_on_wire,
                "counted_to": reached,
            },
            "blocks": {"planned": link.blocks, "done": self.block},
            "checkpoint": {
                "blocks": self.block,
                "lost": self._lost,
                "lost_bits": self._lost_bits,
                "tally": self._tally.state(),
            },
        }
