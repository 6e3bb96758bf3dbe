"""A comparison as tables, a plot and a page."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.axes import Axes

from precoder.registry import short_names
from sims.plots.style import footnote, literal, method_style, new_figure, save
from sims.sweep.plan import Plan
from sims.sweep.tables import Row
from testbed.reports.page import Page, Section, write_page
from testbed.reports.tables import print_table, snr_cells
from testbed.system.terminal import info

_COLUMNS = 2


def _name(row: Row) -> str:
    name = str(row["name"])
    if row["lookahead"] is not None:
        name += f", look-ahead {row['lookahead']}"
    return name if row["one_bit"] else f"({name})"


def _time(row: Row) -> str:
    microseconds = row["microseconds_per_slot"]
    return f"{microseconds:,.0f}" if microseconds >= 9.95 else f"{microseconds:.1f}"


def _outcome(row: Row) -> str:
    """The note, with the BER that a method stays above if it misses the target."""
    missed = row["lowest_ber"] > row["target_ber"]
    return str(row["note"]) + (f" (BER {row['lowest_ber']:.1e})" if missed else "")


def _table(rows: Sequence[Row]) -> list[list[str]]:
    lines = [["method", "SNR (dB)", "95% interval", "µs a slot", "delay", "design SNR", ""]]
    for row in rows:
        needed = ["-", ""] if row["snr_db"] is None else snr_cells(row)
        design = "" if row["design_snr_db"] is None else f"{row['design_snr_db']:.1f}"
        lines.append(
            [_name(row), *needed, _time(row), str(row["delay_slots"]), design, _outcome(row)]
        )
    if rows[0]["out_of_band"] is not None:
        shares = ["out of band", *(f"{row['out_of_band']:.1%}" for row in rows)]
        lines = [[*line[:3], share, *line[3:]] for line, share in zip(lines, shares, strict=True)]
    return lines


def _panel(axes: Axes, rows: Sequence[Row], span_db: tuple[float, float]) -> None:
    """A line for each method: its SNR on the axis, and its figures to the right."""
    beside = axes.get_yaxis_transform()
    for line, row in enumerate(rows):
        style, snr_db = method_style(row["method"]), row["snr_db"]
        if snr_db is None:
            axes.text(0.98, line, _outcome(row), transform=beside, ha="right", va="center", size=7)
        else:
            low = span_db[0] if row["snr_low_db"] is None else row["snr_low_db"]
            high = span_db[1] if row["snr_high_db"] is None else row["snr_high_db"]
            axes.hlines(line, low, high, color=style["color"], linewidth=1)
            axes.plot(snr_db, line, **style)
    columns = {
        "dB": ["-" if row["snr_db"] is None else f"{row['snr_db']:.2f}" for row in rows],
        "µs a slot": [_time(row) for row in rows],
        "delay": [str(row["delay_slots"]) for row in rows],
    }
    for (heading, cells), points in zip(columns.items(), (30, 74, 104), strict=True):
        for line, cell in enumerate([heading, *cells], start=-1):
            axes.annotate(
                cell,
                (1, line),
                (points, -3),
                beside,
                "offset points",
                ha="right",
                size=8,
                annotation_clip=False,
            )
    axes.set_yticks(range(len(rows)), [literal(_name(row), 30) for row in rows])
    axes.set(xlim=span_db, ylim=(len(rows) - 0.4, -0.6))
    axes.set_xlabel(f"SNR for BER {rows[0]['target_ber']:g} (dB)", size=8)
    axes.set_title(literal(rows[0]["channel"], 42), size=9, loc="left")
    axes.tick_params(labelsize=8)
    axes.grid(color="0.9", linewidth=0.6)


def _plot(channels: Sequence[Sequence[Row]], stem: Path, caption: str) -> Path:
    found = [row["snr_db"] for rows in channels for row in rows if row["snr_db"] is not None]
    span_db = min(found, default=0) - 1, max(found, default=0) + 1
    columns = min(len(channels), _COLUMNS)
    lines = -(-len(channels) // columns)
    figure = new_figure(5.6 * columns, (0.9 + 0.17 * max(map(len, channels))) * lines)
    for index, rows in enumerate(channels, start=1):
        _panel(figure.add_subplot(lines, columns, index), rows, span_db)
    return save(footnote(figure, caption), stem)[0]


def show(summary: Sequence[Row], plan: Plan, folder: Path) -> None:
    """Print the tables, and write `compare.png`, `compare.pdf` and `report.html`."""
    channels: dict[str, list[Row]] = {}
    names = short_names(row["method"] for row in summary)
    for row in summary:
        channels.setdefault(row["channel"], []).append(row | {"name": names[row["method"]]})
    link, gain = plan.points[0].experiment.link, plan.points[0].experiment.receiver.gain
    setting = (
        f"The SNR for BER {summary[0]['target_ber']:g} with {link.antennas} antennas, "
        f"{link.users} users and {link.constellation} unless a case names another, over at most "
        f"{link.blocks:,} blocks of {link.slots_per_block:,} slots. Delay is in slots. "
        "Names in brackets are bounds."
    )
    if any("steady" in name for name in channels):
        setting += " Steady leaves out a block's first taps - 1 slots."
    if any("QAM" in name for name in channels):
        setting += f" QAM has the {gain} gain."
    origin = f"Simulated: {'; '.join(plan.simulated)}. Nothing went through a radio."
    plot = _plot(list(channels.values()), folder / "compare", f"Simulated. {setting}")
    sections = [Section("All cases", setting, plot)]
    for name, rows in channels.items():
        sections.append(Section(name, table=(table := _table(rows))))
        print_table([[name, *table[0][1:]], *table[1:]])
    best = [["case", "best one-bit method", "SNR (dB)", "95% interval"]]
    for name, rows in channels.items():
        if reached := [row for row in rows if row["one_bit"] and row["snr_db"] is not None]:
            row = min(reached, key=lambda row: row["snr_db"])
            best.append([name, _name(row), *snr_cells(row)])
    sections.insert(0, Section("The best method in each case", table=best))
    print_table(best)
    page = Page("Comparison of methods", "complete", None, origin, plan.warnings, sections)
    report = write_page(page, folder)
    info(f"\n{setting}\nAll simulated; nothing went through a radio. Report: {report}")
