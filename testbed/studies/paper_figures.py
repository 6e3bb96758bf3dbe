"""The paper's figures and claims, measured again.

Source: L. V. Nguyen, L. Liu, N. Linh-Trung and A. L. Swindlehurst, "One-Bit Massive MIMO Precoding
for Frequency-Selective Fading Channels".
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from precoder.arrays import Complex, Ints
from precoder.constellations.base import Constellation
from sims.metrics.tally import Estimate
from sims.plots.curves import Curve, draw_curves
from sims.plots.link import draw_constellation
from sims.plots.style import new_figure, save
from sims.sweep.record import Measured
from sims.sweep.tables import METHOD, SNR, write_csv
from testbed.config import Config, load_config
from testbed.reports.page import Page, Section, write_page
from testbed.studies import paper_claims as claims
from testbed.sweeping import grid, measure
from testbed.system.folders import output_folder
from testbed.system.terminal import info

BLOCKS = {"slot-methods": 3000, "block-method": 120, "taps": 200, "constellations": 500}
"""The blocks for each part. The first three are sweeps, each in a folder of its name.

Claim 3 needs the most, as a few rare blocks carry the errors at high SNR.
"""

_SLOT_METHODS = ["passive", *claims.ACTIVE]
_TITLES = {
    "ber-vs-snr": "BER against SNR",
    "ber-vs-snr-steady": "BER against SNR in steady state",
    "constellations": "Noiseless constellations",
    "ber-vs-taps": "BER against the number of taps",
}
_STARTS = {"cold start": 0, "steady state": claims.USUAL_TAPS - 1}
_WARMUP, _TAPS = "link.warmup_slots", "channel.taps"
_SNRS_DB = [-5 + 2.5 * step for step in range(13)]
_TAPS_SNR_DB = 20.0
_SWEEPS: dict[str, dict[str, list[Any]]] = {
    "slot-methods": {METHOD: _SLOT_METHODS, _WARMUP: list(_STARTS.values()), SNR: _SNRS_DB},
    "block-method": {METHOD: ["block"], _WARMUP: list(_STARTS.values()), SNR: _SNRS_DB},
    "taps": {METHOD: _SLOT_METHODS, _TAPS: [1, 2, 4, 5, 6]},  # L = 3 is in slot-methods
}
_PAPER = {
    "link.antennas": 64,
    "link.users": 4,
    "link.order": 8,
    "link.slots_per_block": 256,
    SNR: _TAPS_SNR_DB,
    _TAPS: claims.USUAL_TAPS,
    "measure.target_ber": claims.TARGET_BER,
}
_ORIGIN = (
    "Simulated: 64 antennas, 4 users, 8-PSK, Rayleigh taps, blocks of 256 slots; BER exact over "
    "the noise. Nothing went through a radio."
)
_DRAWN_BLOCKS = 8


def make_figures(
    out: Path | None,
    workers: int | None = None,
    scheduler: str | None = None,
    blocks: Mapping[str, int] = BLOCKS,
) -> Path:
    """Measure and draw the figures in `out`, resuming what it holds, and print the verdicts."""
    paper = Config().with_values(_PAPER).resuming(out)
    with output_folder(out, "figures", "slot-methods") as folder:
        points: dict[str, list[Measured]] = {}
        for name, table in _SWEEPS.items():
            swept = {f"sweep.{key}": values for key, values in table.items()}
            config = paper.with_values({"link.blocks": blocks[name], **swept})
            if (stored := folder / name / "config.toml").is_file():  # perhaps with other blocks
                config = load_config(stored)
            record, _ = measure(
                grid(config), folder / name, workers=workers, scheduler=scheduler, config=config
            )
            points[name] = record.points
        by_snr = points["slot-methods"] + points["block-method"]
        starts = {
            start: _curves([p for p in by_snr if p.values[_WARMUP] == warmup], SNR)
            for start, warmup in _STARTS.items()
        }
        by_taps = _curves(points["taps"], _TAPS)
        for method in _SLOT_METHODS:
            usual = {claims.USUAL_TAPS: starts["cold start"][method][_TAPS_SNR_DB]}
            by_taps[method] = dict(sorted((by_taps[method] | usual).items()))
        clean, symbols = _noiseless(paper, blocks["constellations"])

        page = Page("The paper's figures and claims", "complete", None, _ORIGIN)
        figures = {
            "ber-vs-snr": _ber_figure(starts["cold start"], "SNR (dB)", "L = 3, all slots counted"),
            "ber-vs-snr-steady": _ber_figure(
                starts["steady state"], "SNR (dB)", "L = 3, first L - 1 slots left out"
            ),
            "constellations": _constellations(clean, symbols, paper.link.constellation),
            "ber-vs-taps": _ber_figure(by_taps, "Channel taps L", "20 dB, all slots counted"),
        }
        for name, figure in figures.items():
            image = save(figure, folder / name)[0]
            page.sections.append(Section(_TITLES[name], f"For print: {name}.pdf", image))
        page.sections += _report_claims(_findings(starts, by_taps, clean, symbols, paper), folder)
        info(f"\n{_ORIGIN}\nFigures (PNG and PDF) and report: {write_page(page, folder)}")
    return folder


def _curves(points: list[Measured], key: str) -> dict[str, dict[float, Estimate]]:
    curves: dict[str, dict[float, Estimate]] = {}
    for point in points:
        curves.setdefault(point.values[METHOD], {})[point.values[key]] = point.tally.estimate()
    return curves


def _noiseless(paper: Config, blocks: int) -> tuple[dict[str, Complex], Ints]:
    """Each active method's noiseless samples, and their symbols, [block, slot, user]."""
    simulator = paper.simulator()
    symbols = np.stack([paper.payload(block) for block in range(blocks)])
    clean = {}
    for method in claims.ACTIVE:
        design = paper.with_values({METHOD: method}).design
        signals = (design(simulator.known_taps(b), symbols[b])[0] for b in range(blocks))
        clean[method] = np.stack([simulator.open(b).push(x) for b, x in enumerate(signals)])
    return clean, symbols


def _findings(
    starts: Mapping[str, claims.Curves],
    by_taps: claims.Curves,
    clean: Mapping[str, Complex],
    symbols: Ints,
    paper: Config,
) -> list[dict[str, claims.Finding]]:
    """Each claim's findings, by case."""
    second = {
        f"{start}, {name}": claims.ahead_of_all(curves, "max-sum-min", snrs_db)
        for start, curves in starts.items()
        for name, snrs_db in claims.LOW_SNRS_DB.items()
    }
    fourth = {
        start: claims.far_out_but_a_few(
            {method: samples[:, warmup:] for method, samples in clean.items()},
            symbols[:, warmup:],
            paper.link.order,
        )
        for start, warmup in _STARTS.items()
    }
    return [
        {start: claims.active_ahead(curves) for start, curves in starts.items()},
        second,
        {start: claims.max_min_ahead_at_high_snr(curves) for start, curves in starts.items()},
        fourth,
        {"cold start": claims.lead_grows_with_taps(by_taps)},
    ]


def _report_claims(findings: list[dict[str, claims.Finding]], folder: Path) -> list[Section]:
    """Print the claims, write `claims.csv`, and give the page's sections."""
    rows, sections = [], []
    for number, (statement, found) in enumerate(zip(claims.STATEMENTS, findings, strict=True), 1):
        info(f"\nClaim {number}. {statement}")
        table = [["case", "verdict", "measured (95% interval)"]]
        for case, finding in found.items():
            info("\n      ".join([f"  {case}: {finding.verdict}", *finding.numbers]))
            table.append([case, finding.verdict, finding.numbers[0]])
            table += [["", "", line] for line in finding.numbers[1:]]
            row = {"claim": number, "statement": statement, "case": case}
            rows.append({**row, "verdict": finding.verdict, "measured": "; ".join(finding.numbers)})
        sections.append(Section(f"Claim {number}. {statement}", table=table))
    write_csv(folder / "claims.csv", rows)
    return sections


def _ber_figure(curves: claims.Curves, x_label: str, title: str) -> Figure:
    figure = new_figure(5.6, 4.2)
    axes = figure.subplots()
    lines = [Curve(name, name, list(curve), list(curve.values())) for name, curve in curves.items()]
    axes.legend(handles=draw_curves(axes, lines), fontsize="small")
    axes.set_xlabel(x_label)
    axes.set_title(f"N = 64, K = 4, 8-PSK, {title} (simulated)", fontsize=9)
    return figure


def _constellations(clean: Mapping[str, Complex], symbols: Ints, psk: Constellation) -> Figure:
    figure = new_figure(7.6, 4.5)
    drawn = {method: samples[:_DRAWN_BLOCKS].ravel() for method, samples in clean.items()}
    reach = 1.02 * max(np.abs(samples).max() for samples in drawn.values())
    for axes, method in zip(figure.subplots(1, len(drawn), sharey=True), drawn, strict=True):
        meant = symbols[:_DRAWN_BLOCKS].ravel()
        draw_constellation(axes, drawn[method], meant, psk, method, reach)
        axes.set(title=method, xlabel="In-phase", xlim=(-reach, reach), ylim=(-reach, reach))
    figure.axes[0].set_ylabel("Quadrature")
    figure.suptitle("Noiseless received samples and decision boundaries (simulated)", fontsize=10)
    return figure
