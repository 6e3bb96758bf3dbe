"""A run's result in words and as a table."""

from typing import Any

from precoder.methods.slot_margin import RULES
from precoder.names import count_of
from precoder.registry import short_names
from testbed.config import Config
from testbed.reports.tables import ber_cells, interval_notes
from testbed.results import Result


def headline(config: Config) -> str:
    """What is about to run."""
    link, precoder, radio = config.link, config.precoder, config.radio
    simulated = radio.backend == "loopback"
    through = "the simulated radio (loopback)" if simulated else f"{radio.backend} ({radio.mode})"
    # A direct link has the noise of its radio, and none is added.
    snr = f"{link.snr_db:g} dB, " if simulated or radio.mode != "direct" else ""
    solver = f" ({precoder.solver} solver)" if precoder.method in (*RULES, "block") else ""
    name = short_names([precoder.method])[precoder.method]
    ofdm = " over OFDM" if link.waveform == "ofdm" else ""
    return (
        f"{name}{solver}, {count_of(link.antennas, 'antenna')}, "
        f"{count_of(link.users, 'user')}, {link.constellation}{ofdm}, {snr}"
        f"{count_of(link.blocks, 'block')} of {count_of(link.slots_per_block, 'slot')}, "
        f"through {through}"
    )


def ber_text(row: dict[str, Any]) -> str:
    """The BER; with no error seen, its upper bound."""
    return ber_cells(row["ber"], *row["ci95"])[0] or "-"


def count_table(result: Result, most_users: int | None = None) -> list[list[str]]:
    """Each user's bits, errors, BER and 95% interval, then those of all together."""
    table = [["user", "bits", "bit errors", "BER", "95% interval"]]
    for row in [*result["users"][:most_users], result["total"]]:
        counts = str(row.get("user", "all")), f"{row['bits']:,}", f"{row['bit_errors']:,}"
        ber, interval = ber_cells(row["ber"], *(row["ci95"] or (None, None)))
        table.append([*counts, ber, interval + " *" * bool(row.get("note"))])
    if len(table) - 2 < len(result["users"]):
        table.insert(-1, ["..."])
    return table


def progress(result: Result) -> str:
    """Slots so far, their rate and the time left."""
    slots, rate = result["slots"], result["slots_per_second"]
    done = slots["received"] + slots["lost"]
    parts = [f"{done:,} of {slots['planned']:,} slots"]
    if slots["lost"]:
        parts.append(f"{slots['lost']:,} lost")
    if late := result["timing"]["late_slots"]:
        parts.append(f"{late:,} late")
    if rate:
        minutes, seconds = divmod(round((slots["planned"] - done) / rate), 60)
        parts += [f"{rate:,.0f} slots/s", f"{minutes}:{seconds:02} left"]
    return ", ".join(parts)


def progress_line(result: Result) -> str:
    """One line for a log."""
    return f"{progress(result)}; BER by user: {', '.join(map(ber_text, result['users']))}"


def timing_table(timing: dict[str, Any]) -> list[list[str]]:
    """Each stage's latency, and the slot rate that it could hold."""
    table = [["stage", "median (µs)", "99th percentile (µs)", "worst (µs)", "most slots a second"]]
    for stage, times in timing["stages"].items():
        table.append([stage, *("" if x is None else f"{x:,.1f}" for x in times.values())])
    return table


def signal_line(result: Result) -> str:
    """The gain, the prefix and the out-of-band power, where they arise."""
    signal = result.get("signal", {})  # the first release did not store it
    line = f"{signal['summary']}." if signal.get("summary") else ""
    if (share := signal.get("out_of_band")) is not None:
        line += f" Out-of-band power (on unused subcarriers): {share:.1%} of the transmit power."
    return line


def closing_lines(result: Result) -> list[str]:
    """What a reader must know beside the counts."""
    slots, timing, rate = result["slots"], result["timing"], result["slots_per_second"]
    lines = [
        f"Slots: {slots['sent']:,} sent, {slots['received']:,} received, {slots['lost']:,} lost"
        + (f"; {rate:,.0f} a second" if rate else "")
        + (f", slowest stage: {timing['limiting_stage']}." if timing["limiting_stage"] else ".")
    ]
    lines += interval_notes([*result["users"], result["total"]])
    if any(user["bits"] and not user["bit_errors"] for user in result["users"]):
        lines.append("`onebit sweep` can work out a BER that is too low to count.")
    if timing["slot_rate_hz"]:
        lines.append(
            f"Paced at {timing['slot_rate_hz']:,g} slots/s: {timing['late_slots']:,} late."
        )
    if slots["lost"]:
        worst = result["total"]["ber_if_lost_wrong"]
        lines.append(f"Worst-case BER, counting lost bits as errors: {worst:.3e}.")
    chosen = result["config"]["precoder"]
    if chosen["solver"] == "native" and chosen["method"] in RULES:
        lines.append(f"Programs passed from the native solver to HiGHS: {result['fallbacks']:,}.")
    if result["ignored_messages"]:
        lines.append(f"Damaged or repeated messages ignored: {result['ignored_messages']:,}.")
    if line := signal_line(result):
        lines.append(line)
    if summary := result["radio"].get("summary"):
        lines.append(str(summary))
    return lines
