"""Sphinx settings for `make docs`. The pages are plain Markdown, and index.md is the navigation."""

import re
from pathlib import Path

from jupyter_client.manager import KernelManager
from sphinx.application import Sphinx

project = html_title = "onebit-testbed"
extensions = ["myst_nb", "sphinx_copybutton"]
exclude_patterns = ["site", "**/.ipynb_checkpoints", "tutorials/runs"]

myst_heading_anchors = 4
highlight_language = "text"
smartquotes = False  # they would turn --out into a dash
nb_execution_mode = "force"
nb_execution_in_temp = True
nb_execution_show_tb = True  # a failed cell is a warning, and warnings fail the build
nb_execution_timeout = 600
nb_merge_streams = True
# MyST-NB has no setting for this, and a kernel warns when its connection is not encrypted.
if hasattr(KernelManager, "transport_encryption"):
    KernelManager.transport_encryption.default_value = "auto"
copybutton_exclude = ".linenos, .gp, .go"

html_theme = "furo"
html_static_path = ["static"]
html_css_files = ["manual.css"]
html_show_copyright = False
html_copy_source = False

_LINK = re.compile(r"\[([^]]+)\]\(([^)#]+)\)")


def _navigation(index: str) -> str:
    """A sidebar group for each section of the index, with the pages that the section links to."""
    groups = []
    for section in re.split(r"^## ", index, flags=re.MULTILINE)[1:]:
        caption = section.partition("\n")[0]
        pages = [
            f"{' '.join(label.split())} <{target}>"
            for label, target in _LINK.findall(section)
            if not target.startswith("..")
        ]
        groups += ["", "```{toctree}", ":hidden:", f":caption: {caption}", "", *pages, "```"]
    return "\n".join(groups)


def _adapt(app: Sphinx, name: str, source: list[str]) -> None:
    """A site cannot show the repository's folders, so a link to one becomes its label."""
    folder = Path(app.srcdir, name).parent
    source[0] = _LINK.sub(lambda link: link[1 if (folder / link[2]).is_dir() else 0], source[0])
    if name == "index":
        source[0] += _navigation(source[0])


def setup(app: Sphinx) -> None:
    app.connect("source-read", _adapt)
