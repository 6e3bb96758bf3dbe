"""`report.html`: one self-contained page, with no script, in which all text stays text."""

import base64
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import jinja2

from sdr.files import write_atomically


@dataclass
class Section:
    """A heading over any of: a paragraph, a picture, and a table whose first row is its header."""

    title: str
    text: str = ""
    image: Path | None = None
    table: Sequence[Sequence[object]] = ()
    folded: bool = False


@dataclass
class Page:
    """What a report shows."""

    title: str
    status: str
    reason: str | None
    origin: str
    """What was simulated, and what went through a radio."""
    warnings: list[str] = field(default_factory=list)
    sections: list[Section] = field(default_factory=list)

    @property
    def small_print(self) -> str:
        return f"Incomplete ({self.status}). " * (self.status != "complete") + self.origin


def write_page(page: Page, folder: Path) -> Path:
    """Write `report.html`, with its pictures inside it."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.filters["base64"] = lambda path: base64.b64encode(path.read_bytes()).decode()
    html = environment.get_template("page.html.j2").render(page=page)
    write_atomically(folder / "report.html", html.encode(errors="backslashreplace"))
    return folder / "report.html"
