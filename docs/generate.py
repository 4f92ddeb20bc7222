"""Rewrite the parts of the manual that come from the code: settings, commands and message fields.

Usage: python docs/generate.py

Such a part lies between `<!-- generated: FUNCTION ARGUMENT... -->` and `<!-- end -->`. `PARTS` has the functions.
"""

import ast
import inspect
import json
import re
from collections.abc import Iterable, Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any

import tomli_w
import typer.main
from pydantic import BaseModel
from pydantic.fields import FieldInfo

from streambma.cli.main import app
from streambma.config.pipeline import Config, without_broker
from streambma.settings import FileSpec, Settings
from streambma.stream.stages.compatibility import Setup

DOCS = Path(__file__).resolve().parent
SCHEMAS = DOCS.parent / "schemas"


def table(header: list[str], rows: Iterable[Iterable[str]]) -> str:
    def line(cells: Iterable[str]) -> str:
        return "| " + " | ".join(" ".join(cell.split()).replace("|", r"\|") for cell in cells) + " |"

    return "\n".join([line(header), "|" + "---|" * len(header), *map(line, rows)])


def prose(text: str) -> str:
    """Plain text as Markdown, which would take `<name>` for a tag."""
    return re.sub(r"(?<![`\w])<\w+>(\.\w+)*", r"`\g<0>`", text)


def settings(*class_names: str) -> str:
    """The keys that these classes define themselves, each with the docstring that follows it in the source."""
    classes = {kind.__name__: kind for kind in _descendants(Settings)}
    rows = [row for name in class_names for row in _described_keys(classes[name])]
    return table(["key", "default", "meaning"], rows)


def _descendants(base: type[BaseModel]) -> Iterator[type[BaseModel]]:
    for kind in base.__subclasses__():
        yield kind
        yield from _descendants(kind)


def _described_keys(kind: type[BaseModel]) -> Iterator[list[str]]:
    (definition,) = ast.parse(inspect.getsource(kind)).body
    for statement, following in pairwise(definition.body):
        match statement, following:
            case ast.AnnAssign(target=ast.Name(id=key)), ast.Expr(value=ast.Constant(value=str(text))):
                yield [f"`{key}`", _default(kind.model_fields[key]), text]


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    value = field.get_default(call_default_factory=True)
    if value in (None, (), {}):
        return ""
    toml = json.dumps(value) if isinstance(value, tuple) else tomli_w.dumps({"key": value}).removeprefix("key = ")
    return f"`{toml.strip()}`"


def fixed_settings() -> str:
    """What a worker compares with its stored state, found by asking it about configs that set everything."""
    window = {"group_by": "key", "seconds": 60, "time_column": "time", "time_unit": "s", "close_after": 60}
    common = {"window": window, "kafka": {"summary_partitions": 2}, "initial_state": __file__}
    model = {"formula": "y ~ x", "family": "poisson"}
    usual = Config.checked(without_broker(common | {"model": model, "records": {"id": "id"}}))
    one_owner = Config.checked(without_broker(common | {"model": model | {"method": "online2"}}))
    always = Setup.of(usual).fixed
    further = [name for name in Setup.of(one_owner).fixed if name not in always]
    rows = {
        "in `[model]`": usual.model.fixed_settings(),
        "in the other tables": always,
        "also, for a method that learns on one worker": further,
    }
    return table(
        ["where", "what is compared"],
        ([where, ", ".join(f"`{name}`" for name in names)] for where, names in rows.items()),
    )


def commands() -> str:
    """A list of the commands, and then each one's help."""
    group: Any = typer.main.get_command(app)
    summaries = ([f"[`{name}`](#{name})", prose(_paragraphs(command)[0])] for name, command in group.commands.items())
    return "\n\n".join([table(["command", "does"], summaries), *(_command(*pair) for pair in group.commands.items())])


def _paragraphs(command: Any) -> list[str]:
    return inspect.cleandoc(command.help).split("\n\n")


def _command(name: str, command: Any) -> str:
    context = command.make_context(name, [], resilient_parsing=True)
    own = [parameter for parameter in command.params if parameter.name not in FileSpec.model_fields]
    records = filter(None, (parameter.get_help_record(context) for parameter in own))
    rows = [[f"`{spelling}`", prose(text)] for spelling, text in records]
    if len(own) < len(command.params):
        rows.append(["the [file flags](files.md#flags)", "How to read the file, where that cannot be detected."])
    parts = [f"### `{name}`", *map(prose, _paragraphs(command))]
    return "\n\n".join([*parts, table(["argument or flag", "meaning"], rows)] if rows else parts)


def fields(file: str) -> str:
    """A message's fields. Those of a nested record follow it, as in `coefficients.mean`."""
    return table(["field", "type", "meaning"], _fields(json.loads((SCHEMAS / file).read_text(encoding="utf-8")), ""))


def _fields(record: dict[str, Any], prefix: str) -> Iterator[list[str]]:
    for field in record["fields"]:
        yield [f"`{prefix}{field['name']}`", _type(field["type"]), prose(field.get("doc", ""))]
        for inner in _records(field["type"]):
            yield from _fields(inner, f"{prefix}{field['name']}.")


def _records(kind: Any) -> Iterator[dict[str, Any]]:
    match kind:
        case list():
            for branch in kind:
                yield from _records(branch)
        case {"type": "record"}:
            yield kind
        case {"items": inner} | {"values": inner}:
            yield from _records(inner)


def _type(kind: Any) -> str:
    match kind:
        case list():
            return " or ".join(map(_type, reversed(kind)))
        case {"items": inner}:
            return f"list of {_type(inner)}"
        case {"values": inner}:
            return f"map of {_type(inner)}"
        case dict():
            return str(kind.get("name", kind["type"]))
    return str(kind)


PARTS = {part.__name__: part for part in (settings, fixed_settings, commands, fields)}


def regenerated(page: str) -> str:
    def fill(found: re.Match[str]) -> str:
        function, *arguments = found[1].split()
        return f"<!-- generated: {found[1]} -->\n{PARTS[function](*arguments)}\n<!-- end -->"

    return re.sub(r"<!-- generated: (.*?) -->.*?<!-- end -->", fill, page, flags=re.DOTALL)


if __name__ == "__main__":
    for path in DOCS.rglob("*.md"):
        path.write_text(regenerated(path.read_text(encoding="utf-8")), encoding="utf-8")
