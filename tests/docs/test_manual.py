"""Quick checks of the manual's sources. `make docs` builds the site and runs the tutorials."""

import json
import re
import runpy
from pathlib import Path

import pytest

from testbed.config import known_keys

DOCS = Path(__file__).parents[2] / "docs"


@pytest.fixture(scope="module")
def generated():
    return runpy.run_path(str(DOCS / "site" / "reference.py"))["pages"]()


def test_the_generated_pages_match_the_code(generated):
    stale = [name for name, text in generated.items() if (DOCS / name).read_text("utf-8") != text]
    assert not stale, "run: python docs/site/reference.py"


def test_every_config_key_is_explained(generated):
    rows = re.findall(r"^\| `([\w.]+)` \| .*? \| (.*) \|$", generated["config-keys.md"], re.M)
    explained = {key.replace("impairments.", "flaws.") for key, meaning in rows if meaning}
    missing = {key.replace("impairments.", "flaws.") for key in known_keys()} - explained
    assert not missing, "give each of these fields a docstring on the line below it"


def test_the_glossary_names_real_keys():
    named = re.findall(r"^\| `([\w.]+)", (DOCS / "glossary.md").read_text("utf-8"), re.M)
    assert named
    assert set(named) <= set(known_keys())


def test_the_index_links_to_every_page():
    linked = set(re.findall(r"\]\((.*?)\)", (DOCS / "index.md").read_text("utf-8")))
    pages = [*DOCS.glob("*.md"), *DOCS.glob("tutorials/*.ipynb")]
    assert linked == {page.relative_to(DOCS).as_posix() for page in pages} - {"index.md"}


def test_tutorials_are_stored_without_outputs():
    notebooks = [json.loads(path.read_bytes()) for path in DOCS.glob("tutorials/*.ipynb")]
    assert notebooks
    assert not any(cell.get("outputs") for book in notebooks for cell in book["cells"])
