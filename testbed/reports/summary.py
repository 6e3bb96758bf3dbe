"""A run's result in words and as a table."""

from typing import Any

from rich import box
from rich.table import Table

from precoder.methods.slot_margin import RULES
from precoder.names import count_of
from testbed.config import Config
from testbed.results import Result


def headline(config: Config) -> str:
    """What is about to run."""
    link, precoder, radio = config.link, config.precoder, config.radio
    simulated = radio.backend == "loopback"
    through = "the loopback simulator" if simulated else f"{radio.backend} ({radio.mode})"
    # A direct link has the noise of its radio, and none is added.
    snr = f"{link.snr_db:g} dB, " if simulated or radio.mode != "direct" else ""
    solver = f" ({precoder.solver} solver)" if precoder.method in (*RULES, "block") else ""
    return (
        f"{precoder.method}{solver}, {count_of(link.antennas, 'antenna')}, "
        f"{count_of(link.users, 'user')}, {link.order}-PSK, {snr}{count_of(link.blocks, 'block')} "
        f"of {count_of(link.slots_per_block, 'slot')}, through {through}"
    )


def ber_text(row: dict[str, Any]) -> str:
    """The BER; with no error seen, its upper bound."""
    if not row["bits"]:
        return "-"
    return f"{row['ber']:.3e}" if row["bit_errors"] else f"< {row['ci95'][1]:.1e}"


def count_table(result: Result, most_users: int | None = None) -> Table:
    """Each user's bits, errors, BER and 95% interval, then those of all together."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False)
    for title in ("user", "bits", "errors", "BER", "95% interval"):
        table.add_column(title, justify="right", no_wrap=True)
    users = result["users"]
    for row in [*users[:most_users], result["total"]]:
        if "user" not in row and len(users) > len(users[:most_users]):
            table.add_row("...")
        interval = "{:.2e} to {:.2e}".format(*row["ci95"]) if row["bits"] else "-"
        cells = (f"{row['bits']:,}", f"{row['bit_errors']:,}", ber_text(row), interval)
        table.add_row(str(row.get("user", "all")), *cells, style="" if "user" in row else "bold")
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


def timing_table(result: Result) -> Table:
    """Each stage's latency, and the slot rate that it could hold."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False)
    for title in ("stage", "median us", "99% us", "worst us", "could hold, slots/s"):
        table.add_column(title, justify="right", no_wrap=True)
    for stage, times in result["timing"]["stages"].items():
        table.add_row(stage, *(f"{value:,.0f}" for value in times.values()))
    return table


def closing_lines(result: Result) -> list[str]:
    """What a reader must know beside the counts."""
    slots, timing, rate = result["slots"], result["timing"], result["slots_per_second"]
    lines = [
        f"Slots: {slots['sent']:,} sent, {slots['received']:,} received, {slots['lost']:,} lost"
        + (f"; {rate:,.0f} a second" if rate else "")
        + (f", slowest stage: {timing['limiting_stage']}." if timing["limiting_stage"] else ".")
    ]
    if any(user["bits"] and not user["bit_errors"] for user in result["users"]):
        lines.append(
            "With no error seen, the bound allows for a rare block that fails outright. More "
            "blocks lower it; `onebit sweep` works out BERs too low to count."
        )
    if timing["slot_rate_hz"]:
        lines.append(
            f"Paced at {timing['slot_rate_hz']:,g} slots/s: {timing['late_slots']:,} late."
        )
    if slots["lost"]:
        worst = result["total"]["ber_if_lost_wrong"]
        lines.append(
            f"Lost slots are not in the counts. Worst-case BER, counting lost bits as errors: {worst:.3e}."
        )
    chosen = result["config"]["precoder"]
    if chosen["solver"] == "native" and chosen["method"] in RULES:
        lines.append(f"Programs passed from the native solver to HiGHS: {result['fallbacks']:,}.")
    if result["ignored_messages"]:
        lines.append(f"Damaged or repeated messages ignored: {result['ignored_messages']:,}.")
    if summary := result["radio"].get("summary"):
        lines.append(str(summary))
    return lines
