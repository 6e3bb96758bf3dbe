"""`onebit compare`: the SNR, time and delay that each method needs, on the same realisations.

Methods that need no SNR run first. The best of them shows roughly what each channel needs, and
the methods that design for an SNR then try several around that and keep their best.
"""

import math
import statistics
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from precoder.registry import find_method
from sdr.files import write_atomically
from sims.sweep.engine import choose_pool
from sims.sweep.plan import Point, make_plan
from sims.sweep.record import CHECKPOINT, Checkpoint, Measured
from sims.sweep.tables import METHOD, SNR, Row, grouped, target_rows, write_csv
from testbed.config import Config, load_config
from testbed.studies.cases import Cases, channel_cases
from testbed.studies.compare_view import show
from testbed.sweeping import grid, measure
from testbed.system.folders import output_folder
from testbed.system.terminal import info

LOOKAHEAD, DESIGN_SNR = "precoder.lookahead", "precoder.design_snr_db"
DESIGN_OFFSETS_DB = (-8, -6, -4, -2, 0, 2, 4)
_STAGES = ("without-snr", "with-snr")
_TIMED_BLOCKS, _TIMED_SECONDS = 5, 0.2

_ONE_BIT_LOSS_DB = 3.5
"""About how much more SNR than `zf-ideal` a good one-bit method needs."""


class _Entry(NamedTuple):
    """One method on one channel."""

    channel: str
    config: Config

    @property
    def needs_snr(self) -> bool:
        return find_method(self.config.precoder.method).snr == "needed"

    def key(self) -> Row:
        chosen = self.config.precoder
        lookahead = "default" if chosen.lookahead is None else chosen.lookahead
        return {"channel": self.channel, METHOD: chosen.method, LOOKAHEAD: lookahead}

    def points(self, snrs_db: Sequence[float], design_db: float | None = None) -> list[Point]:
        config, key = self.config, self.key()
        if design_db is not None:
            config, key = config.with_values({DESIGN_SNR: design_db}), key | {DESIGN_SNR: design_db}
        points = grid(config.model_copy(update={"sweep": {SNR: list(snrs_db)}}))
        return [Point(key | point.values, point.experiment, point.measure) for point in points]


def _entries(cases: Cases, lists: dict[str, list[Any]]) -> list[_Entry]:
    """Each method in each case that it supports."""
    entries: dict[str, _Entry] = {}
    every_case = list(cases)
    for name, case in every_case:
        for config in (case.with_values({METHOD: method}) for method in lists[METHOD]):
            method = find_method(config.precoder.method)
            if not method.supports(case.link.modulation, case.link.waveform):
                continue
            variants = [config]
            if "lookahead" in method.options:
                variants += [config.with_values({LOOKAHEAD: ahead}) for ahead in lists[LOOKAHEAD]]
            for variant in variants:
                entry = _Entry(name, variant)
                entries[repr(entry.key())] = entry
    if not entries:
        every_case[0][1].with_values({METHOD: lists[METHOD][0]}).options()  # raises, saying why
    return list(entries.values())


def _out_of_band(point: Measured) -> float | None:
    shares = point.extras.get("out_of_band")
    return shares[0] / point.tally.blocks if shares else None


def _curves(record: Checkpoint) -> list[Row]:
    """The rows of `targets.csv`, each with the lowest BER of its curve."""
    curves = grouped(record.points, [key for key in record.keys if key != SNR])
    return [
        row
        | {"lowest_ber": min(p.tally.estimate().ber or 0.0 for p in curve if p.tally.blocks)}
        | {"out_of_band": _out_of_band(curve[0])}
        for row, curve in zip(target_rows(record), curves, strict=True)
    ]


def _rank(row: Row) -> tuple[float, float]:
    """Lower is better. A curve that starts below the target has only an upper bound."""
    needed = row["snr_db"] if row["snr_db"] is not None else row["snr_high_db"]
    if row["lowest_ber"] > row["target_ber"] or needed is None:
        needed = math.inf
    return needed, row["lowest_ber"]


def _design_snrs(entry: _Entry, rows: list[Row], snrs_db: Sequence[float]) -> list[float]:
    rows = [row for row in rows if row["channel"] == entry.channel]
    best = min((_rank(r)[0] for r in rows if find_method(r[METHOD]).engine), default=math.inf)
    if math.isinf(best) and entry.config.format > 1:
        best = min((_rank(row)[0] + _ONE_BIT_LOSS_DB for row in rows), default=math.inf)
    if math.isinf(best):  # nothing to go by, so try the whole range
        low, high = min(snrs_db), max(snrs_db)
        return [low + (high - low) * step / 6 for step in range(7)]
    is_bound = find_method(entry.config.precoder.method).reference
    return [round(2 * best) / 2 + offset for offset in ((0,) if is_bound else DESIGN_OFFSETS_DB)]


def _cost(config: Config) -> Row:
    """The delay, and the median CPU time of a few whole blocks, set-up included."""
    config = config.sized()
    method, simulator = find_method(config.precoder.method), config.simulator()
    taps = simulator.known_taps(0)
    config.transmit(simulator, 0)  # loads the compiled code
    seconds: list[float] = []
    while len(seconds) < _TIMED_BLOCKS and sum(seconds) < _TIMED_SECONDS:
        block, lead_in = len(seconds) % config.link.blocks, simulator.lead_in
        taps, symbols = simulator.known_taps(block), config.payload(block, lead_in)
        began = time.process_time()
        config.design(taps, symbols, lead_in)
        seconds.append(time.process_time() - began)
    slots = config.link.slots_per_block
    delay = config.sender(taps, simulator.lead_in).delay if method.engine else None
    return {
        "microseconds_per_slot": 1e6 * statistics.median(seconds) / slots,
        "delay_slots": min(slots if delay is None else delay, slots - 1),
        "one_bit": method.engine is not None,
    }


def _summary(entry: _Entry, rows: list[Row]) -> Row:
    """A row of `compare.csv`."""
    key = entry.key()
    best = min((row for row in rows if key.items() <= row.items()), key=_rank)
    design_db = best.get(DESIGN_SNR)
    config = entry.config
    if design_db is not None:
        config = config.with_values({DESIGN_SNR: design_db})
    figures = ("target_ber", "snr_db", "snr_low_db", "snr_high_db", "lowest_ber", "note")
    return {
        "channel": entry.channel,
        "method": key[METHOD],
        "lookahead": config.options().own.get("lookahead"),
        "design_snr_db": design_db,
        **{name: best[name] for name in figures},
        **_cost(config),
        "out_of_band": best["out_of_band"],
    }


def _lists(config: Config) -> dict[str, list[Any]]:
    """The methods, extra look-aheads and SNRs: the config's own, or else the preset's."""
    preset = load_config("compare").sweep
    if others := [key for key in config.sweep if key not in preset]:
        raise ValueError(
            f"compare cannot sweep {others[0]}; its [sweep] takes only {', '.join(preset)}. "
            "Give the key one value, or use `onebit sweep`"
        )
    if config.precoder.design_snr_db is not None:
        raise ValueError(f"compare finds each method's best {DESIGN_SNR}; leave that key out")
    lists = preset | config.sweep
    if config.format == 1 and lists[METHOD] == preset[METHOD]:  # its preset had no anneal
        lists[METHOD] = [method for method in preset[METHOD] if method != "anneal"]
    if len(lists[SNR]) < 2:
        raise ValueError(
            f"compare finds the SNR that each method needs, so it takes no single {SNR}. "
            f"List two or more, as in --set 'sweep.{SNR}=[4,6,8,10]'"
        )
    return lists


def run_comparison(
    config: Config,
    out: Path | None,
    workers: int | None,
    scheduler: str | None,
    cases: Callable[[Config], Cases] = channel_cases,
) -> list[Row]:
    """Write `compare.csv`, its plot and its report to `out`, and give the rows."""
    config = config.resuming(out)
    lists = _lists(config)
    # The config that is stored and compared names the methods that really run.
    config = config.model_copy(update={"sweep": {key: lists[key] for key in config.sweep}})
    snrs_db = lists[SNR]
    entries = _entries(cases(config.model_copy(update={"sweep": {}})), lists)
    # Bad input is found before anything runs.
    entries[0].points(snrs_db)
    plan = make_plan([point for entry in entries for point in entry.points(snrs_db[:1])])
    choose_pool(plan, workers, scheduler)

    with output_folder(out, "compare", *(f"{stage}/{CHECKPOINT}" for stage in _STAGES)) as folder:
        stored, text = folder / "config.toml", config.to_toml()
        if stored.exists() and load_config(stored).flat() != config.flat():
            raise ValueError(f"{folder} holds a comparison with another config; use another --out")

        def run(stage: str, points: list[Point]) -> list[Row]:
            if not points:
                return []
            try:
                record, _ = measure(points, folder / stage, workers=workers, scheduler=scheduler)
            finally:
                if (folder / stage / CHECKPOINT).exists():
                    write_atomically(stored, text)
            return _curves(record)

        rows = run(_STAGES[0], [p for e in entries if not e.needs_snr for p in e.points(snrs_db)])
        rows += run(
            _STAGES[1],
            [
                point
                for entry in entries
                if entry.needs_snr
                for design_db in _design_snrs(entry, rows, snrs_db)
                for point in entry.points(snrs_db, design_db)
            ],
        )
        info("Timing each method on one core")
        summary = [_summary(entry, rows) for entry in entries]
        write_csv(folder / "compare.csv", summary)
        show(summary, plan, folder)
    return summary
