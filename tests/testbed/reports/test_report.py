import csv
import html
import json
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from support import onebit, require
from sweep_rig import TINY, ShuffledPool, swept

from sims.sweep import engine
from testbed.reports.html_report import draw
from testbed.studies.paper_figures import make_figures

STORED = Path(__file__).parents[2] / "stored"
MARKUP = "<img src=x onerror=alert(1)>$\\oops$&é"
RESULT = {
    "format": 1,
    "status": "complete",
    "reason": None,
    "slots": {"planned": 50, "sent": 50, "received": 50, "lost": 0},
    "blocks": {"planned": 5, "done": 5},
    "slots_per_second": 1e4,
    "fallbacks": 0,
    "ignored_messages": 0,
    "warnings": [MARKUP],
    "radio": {"simulated": ["noise"], "real": [], "summary": "Nothing went through a radio."},
    "timing": {
        "slot_rate_hz": 1e4,
        "late_slots": 2,
        "limiting_stage": "precoder",
        "stages": {"precoder": {"median_us": 9.0, "p99_us": 20.0, "worst_us": 90.0}},
    },
    "versions": {"numpy": "2.0"},
    "config": {"link": {"antennas": 8, "users": 2, "order": 8}, "precoder": {"method": "zf"}},
}
# Run in a page beside the report, since the report itself allows no script.
PROBE = """<iframe src="report.html" width=900 height=600 onload="
const page = this.contentDocument, status = page.querySelector('#status');
document.body.textContent = JSON.stringify({
  widths: [...page.images].map(image => image.naturalWidth),
  text: page.body.innerText, status: status.innerText,
  statusTop: status.getBoundingClientRect().top,
  overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
  outside: page.querySelectorAll('script, link, [src]:not([src^=data])').length})"></iframe>"""


def in_chromium(report, folder):
    """What a browser makes of a report that has been moved away from its folder."""
    browser = next(filter(None, map(shutil.which, ["chromium", "chromium-browser"])), None)
    require(browser, "install chromium to test the report in a browser")
    folder.mkdir()
    shutil.copy(report, folder)
    (folder / "probe.html").write_text(PROBE)
    flags = "--headless --no-sandbox --disable-gpu --allow-file-access-from-files --dump-dom"
    offline = ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"]
    command = [browser, *flags.split(), *offline, f"--user-data-dir={folder / 'profile'}"]
    done = subprocess.run(
        [*command, (folder / "probe.html").as_uri()], capture_output=True, text=True, timeout=120
    )
    seen = json.loads(html.unescape(re.search("<body>(.*)</body>", done.stdout, re.S)[1]))
    assert (seen["overflow"], seen["outside"]) == (0, 0)
    assert min(seen["widths"]) > 500
    assert seen["statusTop"] < 200
    return seen


def stored_run(folder, users=2, **changes):
    """A run's folder. User 0 made no error, and the last user has no bits."""
    counted = {"bits": 9000, "bit_errors": 90, "ber": 0.01, "ci95": [0.008, 0.013]}
    rows = [counted | {"bit_errors": 0, "ber": 0.0, "ci95": [0.0, 0.009]}, *[counted] * (users - 2)]
    rows.append({"bits": 0, "bit_errors": 0, "ber": None, "ci95": [0.0, 1.0]})
    result = RESULT | {"users": rows, "total": counted | {"ber_if_lost_wrong": 0.25}} | changes
    folder.mkdir()
    (folder / "result.json").write_text(json.dumps(result))
    symbols = np.arange(200 * users).reshape(200, users) % 8
    samples = np.exp(1j * (symbols + 0.3)).astype(np.complex64)
    samples[3] = np.nan
    np.savez(folder / "constellation.npz", samples=samples, symbols=symbols)


def test_a_failed_run_in_a_browser_with_its_config_left_alone(tmp_path, out):
    (tmp_path / f"{MARKUP}.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    config = {
        "link": {"antennas": 64, "users": 70, "order": 8},
        "precoder": {"method": f"{tmp_path / MARKUP}.py:design"},
        "channel": {"model": "file", "path": str(tmp_path / "gone.npy")},
    }
    slots = {"planned": 99, "sent": 50, "received": 43, "lost": 7}
    stored_run(out, 70, status="failed", reason=MARKUP, config=config, slots=slots)
    done = onebit("report", out)
    assert [Path(line).name for line in done.stdout.splitlines()] == [
        "ber.png",
        "constellation.png",
        "report.html",
    ]
    assert not (tmp_path / "ran").exists()
    seen = in_chromium(out / "report.html", tmp_path / "moved")
    assert seen["status"].startswith("Incomplete: failed.")
    assert seen["status"].endswith(MARKUP)
    for text in ("Nothing went through a radio", "7 slots were lost", "< 9.0e-03\tno error seen"):
        assert text in seen["text"]
    assert len(seen["widths"]) == 2


def test_a_sweep_in_a_browser(tmp_path):
    record = swept(TINY | {"measure.target_ber": 0.15}, tmp_path)
    before = (tmp_path / "sweep.json").read_bytes()
    assert [path.name for path in draw(tmp_path)] == ["ber.png", "ber.pdf", "report.html"]
    assert (tmp_path / "sweep.json").read_bytes() == before
    seen = in_chromium(tmp_path / "report.html", tmp_path / "moved")
    assert seen["status"] == "Complete."
    assert f"mf\t10\t{record.points[-1].tally.estimate().ber:.3e}" in seen["text"]
    assert "SNR for the target BER" in seen["text"]


def test_the_stored_unfinished_sweep_is_drawn_as_such(tmp_path):
    shutil.copy(STORED / "sweep-1" / "sweep.json", tmp_path)
    assert "Incomplete: interrupted" in draw(tmp_path)[-1].read_text()


def test_a_run_whose_driver_never_reported_or_whose_samples_are_damaged(out):
    stored_run(out, radio={}, slots_per_second=None)
    (out / "constellation.npz").write_bytes(b"PK")
    page = draw(out)[-1].read_text()
    assert "driver never reported" in page
    assert "constellation.npz is damaged" in page


@pytest.mark.parametrize(
    ("content", "complaint"),
    [(None, "holds no"), ("{", "damaged"), ('{"format": 1}', "damaged"), ('{"format": 9}', "Upg")],
)
def test_a_folder_that_cannot_be_drawn_says_why(tmp_path, content, complaint):
    if content:
        (tmp_path / "result.json").write_text(content)
    with pytest.raises(ValueError, match=complaint):
        draw(tmp_path)


def test_the_figures_from_too_few_blocks_leave_the_claims_open(out, monkeypatch, capsys):
    monkeypatch.setattr(engine, "LocalPool", ShuffledPool)
    blocks = {"slot-methods": 2, "block-method": 1, "taps": 2, "constellations": 2}
    make_figures(out, blocks=blocks)
    for name in ("ber-vs-snr", "ber-vs-snr-steady", "constellations", "ber-vs-taps"):
        assert (out / f"{name}.png").stat().st_size > 10_000
        assert (out / f"{name}.pdf").read_bytes().startswith(b"%PDF")
    with (out / "claims.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert "".join(row["claim"] for row in rows) == "11222233445"
    assert {row["verdict"] for row in rows if row["claim"] in "235"} == {
        "undecided at this precision"
    }
    assert capsys.readouterr().out.count("\nClaim ") == 5
