"""`streambma init`."""

import re
import sys
from pathlib import Path
from typing import Annotated

from typer import Option

from streambma.cli import options
from streambma.cli.output import progress, say
from streambma.errors import InputError


def init(
    file: options.DataFile,
    formula: options.Formula = None,
    family: options.Family = None,
    link: options.Link = None,
    method: options.Method = None,
    prior: options.Prior = None,
    model_prior: options.ModelPrior = None,
    batch_size: options.BatchSize = None,
    keep_rows: options.KeepRows = None,
    seed: options.Seed = None,
    assignments: options.Set = None,
    name: Annotated[str | None, Option(help="The pipeline's name; the file's by default.")] = None,
    brokers: Annotated[str, Option(help="Kafka's address.")] = "127.0.0.1:9092",
    message_format: Annotated[str, Option("--format", help="Of input and output messages: avro or json.")] = "avro",
    encoding: options.Encoding = None,
    delimiter: options.Delimiter = None,
    decimal: options.Decimal = None,
    sheet: options.Sheet = None,
    file_format: options.FileFormat = None,
) -> None:
    """Print a config inferred from a sample file."""
    import tomli_w

    from streambma.engine.spec import DEFAULT_WINDOW_ROWS, ModelSpec
    from streambma.features.cells import loosely
    from streambma.features.layout import sort_levels
    from streambma.files import ReadOptions, open_source
    from streambma.files.learn import complete_spec
    from streambma.kafka.config import Config

    settings = options.model_settings(assignments, locals())
    if "formula" not in settings:
        raise InputError("init needs --formula, such as --formula 'y ~ .'")
    source = open_source(file, ReadOptions(encoding, delimiter, decimal, sheet, file_format))
    with progress(source.label) as advance:
        spec, profiles = complete_spec(ModelSpec.checked(settings), [source], whole=True, on_progress=advance)
    if len(spec.outcomes) == 1:
        raise InputError(
            f"{source.label} shows one outcome only, {spec.outcomes[0]!r}; name both, the baseline first, "
            "with --set 'levels.COLUMN=[...]'"
        )
    seen = {column: sort_levels(list(profiles[column].labels)) for column in spec.open_factors if column in profiles}
    for column, labels in seen.items():
        folded = [loosely(label) for label in labels]
        if twins := [label for label in labels if folded.count(loosely(label)) > 1]:
            say(
                f"warning: levels of {column} differ only in case or spacing: {', '.join(twins[:10])}. "
                "To join them, list one spelling of each, and take the column out of open_factors."
            )
    model = {"formula": spec.formula, "family": spec.family} | spec.changed(levels=spec.levels | seen).model_dump(
        exclude_defaults=True
    )
    name = name or re.sub(r"[^A-Za-z0-9_-]+", "-", Path(file).name.split(".")[0]).strip("-")[:80] or "feed"
    kafka = {
        "brokers": brokers,
        "topics": [f"{name}.observations"],
        "format": message_format,
        "output_format": message_format,
    }
    config = {"name": name, "kafka": kafka, "model": model, "window": {"rows": batch_size or DEFAULT_WINDOW_ROWS}}
    Config.checked(config)
    notes = {
        "open_factors = ": "# These take new levels from the feed; other factors reject them.",
        "[model.levels]": "# The first level is the baseline.",
    }
    text = tomli_w.dumps(config)
    for start, note in notes.items():
        text = text.replace(f"\n{start}", f"\n{note}\n{start}", 1)
    # TOML is UTF-8, whatever the terminal's encoding.
    sys.stdout.buffer.write(text.encode())
