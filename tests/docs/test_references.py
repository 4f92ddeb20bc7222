"""The manual names every setting, flag and message field, and its links lead somewhere."""

import json
import re

import typer.main

from streambma.cli.main import app
from streambma.config.pipeline import Config
from support.data import ROOT

FILES = [*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md"), ROOT / "benchmarks/RESULTS.md"]
PAGES = {path: path.read_text(encoding="utf-8") for path in FILES}
MANUAL = "\n".join(PAGES.values())


def test_every_setting_is_documented():
    tables = [Config.model_fields[name].annotation for name in ("kafka", "model", "window", "records", "alerts")]
    page = PAGES[ROOT / "docs/reference/configuration.md"]
    assert [key for table in tables for key in table.model_fields if not re.search(rf"`{key}\b", page)] == []


def test_every_command_and_flag_is_documented():
    commands = typer.main.get_command(app).commands
    assert [name for name in commands if f"| `{name}" not in PAGES[ROOT / "docs/reference/cli.md"]] == []
    flags = [[*flag.opts, *flag.secondary_opts] for command in commands.values() for flag in command.params]
    assert [names for names in flags if names[0][0] == "-" and not any(name in MANUAL for name in names)] == []


def test_every_field_of_an_update_is_listed():
    fields = json.loads((ROOT / "schemas/posterior.avsc").read_text())["fields"]
    assert [field["name"] for field in fields if f"`{field['name']}`" not in PAGES[ROOT / "docs/reference/messages.md"]] == []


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
