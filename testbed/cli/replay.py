"""Measuring a recording again. Nothing that the stored config names is opened or run."""

from pathlib import Path

from sdr.outputs.sigmf_recording import read_samples
from sims.metrics.ber_counter import BerCounter
from testbed.config import load_config
from testbed.reports import summary
from testbed.reports.tables import print_table
from testbed.results import CONFIG, RECORDING, RESULT, Result, read_result
from testbed.system.terminal import info, warn


def recount(folder: Path, slots: int | None) -> Result:
    """The counts of the recording in a run's folder: of its first `slots` slots, or of all."""
    if not (folder / RECORDING).is_dir():
        raise ValueError(f"{folder} has no recording; make one with `onebit run --record`")
    config = load_config(folder / CONFIG)
    link, counter = config.link, BerCounter(config)
    left = link.blocks * link.slots_per_block if slots is None else slots
    for samples in read_samples(folder / RECORDING):
        if samples.shape[1] != link.users or len(samples) > link.slots_per_block:
            raise ValueError(f"the recording in {folder} does not belong to its {CONFIG}")
        if left <= 0:
            break
        counter.add(samples[:left])
        left -= len(samples)
    return counter.counts()


def replay(folder: Path) -> int:
    """Show a recording's counts beside the run's own verdict, and give the exit code."""
    stored = read_result(folder) if (folder / RESULT).exists() else None
    # The driver records a little ahead of the receiver, so a stopped run recorded more.
    counts = recount(folder, stored["slots"]["counted_to"] if stored else None)
    print_table(summary.count_table(counts))
    info(f"\nSlots: {counts['slots']['received']:,} replayed, {counts['slots']['lost']:,} lost.")
    if stored is None:
        return 0
    info(f"The recorded run was {stored['status']}. {stored['radio'].get('summary', '')}")
    keys = ("bits", "bit_errors")
    if [[user[key] for key in keys] for user in counts["users"]] != [
        [user[key] for key in keys] for user in stored["users"]
    ]:
        warn(f"These counts differ from those in {RESULT}: a file was cut short or changed.")
        return 1
    info(f"The counts are the same as in {RESULT}.")
    return 0
