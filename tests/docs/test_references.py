"""The manual names every setting, flag and message field, and its links lead somewhere."""

import re
import runpy
from typing import get_args, get_origin

from streambma.config.pipeline import Config
from streambma.settings import Settings
from support.data import ROOT

FILES = [*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md"), ROOT / "benchmarks/RESULTS.md"]
PAGES = {path: path.read_text(encoding="utf-8") for path in FILES}


def test_the_generated_parts_are_current():
    """If this fails, run `python docs/generate.py`."""
    regenerated = runpy.run_path(str(ROOT / "docs/generate.py"))["regenerated"]
    assert [
        path.name for path, text in PAGES.items() if ROOT / "docs" in path.parents and regenerated(text) != text
    ] == []


def keys(table):
    for name, field in table.model_fields.items():
        # A table of tables, such as `labels`, is described as one setting.
        kinds = () if get_origin(field.annotation) is dict else (field.annotation, *get_args(field.annotation))
        inner = [kind for kind in kinds if isinstance(kind, type) and issubclass(kind, Settings)]
        yield from keys(inner[0]) if inner else [name]


def test_every_setting_is_documented():
    page = PAGES[ROOT / "docs/reference/configuration.md"]
    assert [key for key in keys(Config) if f"\n| `{key}` |" not in page] == []


def test_every_flag_and_message_field_has_a_meaning():
    pages = (PAGES[ROOT / "docs/reference" / name] for name in ("cli.md", "messages.md"))
    assert [line for page in pages for line in page.splitlines() if line.endswith("|  |")] == []


def test_links_lead_to_files_and_headings_that_exist():
    broken = []
    for page, text in PAGES.items():
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
            target = (page.parent / path).resolve() if path else page
            headings = re.findall(r"^#+ (.*)", PAGES.get(target, ""), re.MULTILINE)
            anchors = [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
            if not target.exists() or (anchor and anchor not in anchors):
                broken.append((page.name, path, anchor))
    assert broken == []
