"""A run's folder: starting or resuming one, and writing `result.json` (docs/results.md)."""

import contextlib
import io
import json
import platform
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from sdr.files import read_stored, write_atomically
from sims.metrics.ber_counter import BerCounter
from sims.provenance import changed_input, input_digests, own_version, two_versions
from testbed.config import Config, load_config
from testbed.system.folders import require_empty
from testbed.transport.messages import ROLES, Outcome, Role, RoleStats, differences, shared_settings

RESULT_FORMAT = 1
RESULT, CONFIG, POINTS, RECORDING = "result.json", "config.toml", "constellation.npz", "recording"
UNDER_WAY = Outcome(
    status="interrupted",
    reason="the run had not ended when this was written: it is still going, or it was killed",
)
Result = dict[str, Any]


def versions() -> dict[str, str]:
    """The versions of what can change a count."""
    found = {"python": platform.python_version(), "onebit-testbed": own_version()}
    for name in ("numpy", "scipy", "numba", "highspy", "pyzmq"):
        with contextlib.suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found


def read_result(folder: Path) -> Result:
    """The folder's `result.json`."""
    return read_stored(folder / RESULT, RESULT_FORMAT)


def _store(folder: Path, result: Result) -> None:
    write_atomically(folder / RESULT, json.dumps(result, indent=1) + "\n")


def _inputs(config: Config) -> tuple[Any, ...]:
    """The channel's files, then the settings that may name the user's code."""
    backend = config.radio.backend
    return config.channel.files, config.precoder.method, *([backend] if ":" in backend else [])


def _check_resumable(folder: Path, config: Config, record: bool) -> None:
    earlier = read_result(folder)
    elsewhere = "Earlier results are never overwritten; choose another --out"
    try:
        done = BerCounter(config, earlier["checkpoint"]).block
        finished = earlier["status"] == "complete" or done > earlier["blocks"]["planned"]
        lost_all_there_is = done == earlier["blocks"]["planned"] and earlier["slots"]["lost"]
        files = dict(earlier["files"])
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{folder / RESULT} is not a run that can resume. {elsewhere}") from error
    if finished or lost_all_there_is:
        raise ValueError(f"{folder} holds a finished run. {elsewhere}")
    stored = shared_settings(load_config(folder / CONFIG))
    if differ := differences(stored, shared_settings(config), "there", "now"):
        raise ValueError(f"{folder} holds a run with other settings: {differ}. {elsewhere}")
    if name := changed_input(files, *_inputs(config)):
        raise ValueError(f"{name} has changed since the run in {folder} began. {elsewhere}")
    if record and done and not (folder / RECORDING).is_dir():
        raise ValueError(f"the run in {folder} began without --record; resume it without")


def open_run(folder: Path, config: Config, record: bool) -> int | None:
    """Ready a held folder for this run. Gives the block to resume at, or None for a new run."""
    if (folder / RESULT).exists():
        _check_resumable(folder, config, record)
        earlier: Result = read_result(folder) | UNDER_WAY.model_dump() | {"first_slot_time": None}
        earlier["files"] |= input_digests(*_inputs(config))  # the first release hashed only ends
        if earlier["checkpoint"]["blocks"]:
            earlier["warnings"] += two_versions(earlier["versions"].get("onebit-testbed", "0.1.0"))
        _store(folder, earlier)
        return int(earlier["checkpoint"]["blocks"])
    require_empty(folder)
    write_atomically(folder / CONFIG, config.to_toml())
    ResultWriter(folder, config).write(BerCounter(config), UNDER_WAY, {})
    return None


def amend(folder: Path, outcome: Outcome) -> Result:
    """The folder's result, given `outcome` if the receiver did not live to write one."""
    result = read_result(folder)
    if result["reason"] == UNDER_WAY.reason and outcome.status != "complete":
        result |= outcome.model_dump()
        with contextlib.suppress(OSError):  # the disk may be the very fault; the file is still true
            _store(folder, result)
    return result


def _timing(config: Config, facts: dict[Role, RoleStats]) -> dict[str, Any]:
    stages = {role: times for role in ROLES if role in facts and (times := facts[role].times)}
    return {
        "slot_rate_hz": config.wire.slot_rate_hz,
        "late_slots": facts["driver"].late if "driver" in facts else 0,
        "limiting_stage": min(stages, key=lambda r: stages[r].max_slots_per_second, default=None),
        "stages": {role: times.model_dump() for role, times in stages.items()},
    }


def _signal(config: Config, counter: BerCounter, driver: RoleStats, earlier: Result) -> Result:
    """How the symbols were carried, and at what overhead."""
    link, is_ofdm = config.link, config.link.waveform == "ofdm"
    lead_in = driver.lead_in_slots or earlier.get("lead_in_slots", 0)
    prefixes = config.ofdm.symbols * (config.ofdm.prefix or 0) if is_ofdm else 0
    share = earlier.get("out_of_band") if driver.out_of_band is None else driver.out_of_band
    return {
        "summary": "; ".join(config.describe_signal()),
        "gain": config.receiver.gain if link.constellation.has_gain else None,
        "lead_in_slots": lead_in,
        "overhead": (lead_in + prefixes) / (lead_in + link.slots_per_block),
        "out_of_band": share,
        "subcarrier_error": counter.subcarrier_error() or earlier.get("subcarrier_error", []),
    }


class ResultWriter:
    """Writes a run's results, carrying on from those already in its folder."""

    def __init__(self, folder: Path, config: Config) -> None:
        self._folder, self._config = folder, config
        self.earlier = read_result(folder) if (folder / RESULT).exists() else {}
        self._files = self.earlier["files"] if self.earlier else input_digests(*_inputs(config))
        self._versions = versions()

    def write_points(self, counter: BerCounter) -> None:
        """Store the latest samples, for the constellation plot."""
        if points := counter.points():
            buffer = io.BytesIO()
            np.savez(buffer, samples=points["samples"], symbols=points["symbols"].astype(np.int16))
            write_atomically(self._folder / POINTS, buffer.getvalue())

    def write(
        self,
        counter: BerCounter,
        outcome: Outcome,
        facts: dict[Role, RoleStats],
        slots_per_second: float | None = None,
        first_slot_time: float | None = None,
    ) -> None:
        """Replace `result.json`."""
        earlier, everyone = self.earlier, facts.values()
        precoder, driver = facts.get("precoder", RoleStats()), facts.get("driver", RoleStats())
        link, lead_in = self._config.link, driver.lead_in_slots
        blocks, rest = divmod(precoder.positions.get("slots", 0), lead_in + link.slots_per_block)
        sent = blocks * link.slots_per_block + max(0, rest - lead_in)
        counts = counter.counts(sent, sum(f.lost for f in everyone))
        if counts["slots"]["counted_to"] < earlier.get("slots", {}).get("counted_to", 0):
            counts = {key: earlier[key] for key in counts}  # a resumed run has not caught up yet
        checkpoint = counts.pop("checkpoint")
        warnings = [*earlier.get("warnings", []), *(text for f in everyone for text in f.warnings)]
        other_versions = {
            f"{name} ({role})": version
            for role, theirs in facts.items()
            for name, version in theirs.versions.items()
            if version != self._versions.get(name)
        }
        result = {
            "format": RESULT_FORMAT,
            **outcome.model_dump(),
            **counts,
            "slots_per_second": slots_per_second,
            "first_slot_time": first_slot_time,
            "fallbacks": earlier.get("fallbacks", 0) + precoder.fallbacks,
            "ignored_messages": earlier.get("ignored_messages", 0)
            + sum(f.ignored for f in everyone),
            "warnings": list(dict.fromkeys(warnings)),
            "radio": driver.radio or earlier.get("radio", {}),
            "signal": _signal(self._config, counter, driver, earlier.get("signal", {})),
            "timing": _timing(self._config, facts),
            "versions": self._versions | other_versions,
            "files": self._files,
            "config": self._config.model_dump(exclude_none=True),
            "checkpoint": checkpoint,
        }
        _store(self._folder, result)
