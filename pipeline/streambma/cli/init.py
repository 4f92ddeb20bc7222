"""`streambma init`."""

import re
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated

from typer import Option

from streambma.cli import options, raw_events
from streambma.cli.output import progress, say, say_notes
from streambma.errors import InputError

# In seconds. A growing window may take hours to fill, so it is closed in time for an update every minute.
_CLOSE_AFTER, _CLOSE_GROWING_AFTER = 300, 50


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
    id_columns: options.Id = None,
    time_column: options.TimeColumn = None,
    time_unit: options.TimeUnit = None,
    sql: raw_events.Sql = None,
    tables: raw_events.Tables = None,
    count_by: raw_events.CountBy = None,
    over: raw_events.Over = None,
    every: raw_events.Every = None,
    time_zone: raw_events.TimeZone = None,
    name: Annotated[str | None, Option(help="The pipeline's name; the file's by default.")] = None,
    brokers: Annotated[str, Option(help="Kafka's address.")] = "127.0.0.1:9092",
    message_format: Annotated[str, Option("--format", help="Of input and output messages: avro or json.")] = "avro",
    encoding: options.Encoding = None,
    delimiter: options.Delimiter = None,
    decimal: options.Decimal = None,
    date_format: options.DateFormat = None,
    sheet: options.Sheet = None,
    file_format: options.FileFormat = None,
    value_labels: options.ValueLabels = None,
) -> None:
    """Print a config inferred from a sample file."""
    import tomli_w

    from streambma.config.from_data.resolve import list_levels
    from streambma.config.model import DEFAULT_WINDOW_ROWS, ModelSpec
    from streambma.config.pipeline import Config
    from streambma.config.stream import RecordSpec
    from streambma.files import ReadOptions, open_source
    from streambma.files.dependence import serial_terms
    from streambma.files.learn import complete_spec, dry_run
    from streambma.formula.syntax import column_names
    from streambma.monitor.rejections import causes_text, picked_by_response

    settings = options.model_settings(assignments, locals())
    if "formula" not in settings:
        raise InputError("init needs --formula, such as --formula 'y ~ .'")
    reading = ReadOptions(encoding, delimiter, decimal, sheet, file_format, value_labels)
    source = open_source(file, reading)
    say_notes(source.header.notes)
    timing = {key: value for key, value in {"time_column": time_column, "time_unit": time_unit}.items() if value}
    count = {"over": over, "every": every, "time_zone": time_zone}
    apart = [*(id_columns or ()), time_column]
    if raw := raw_events.config_tables(settings["formula"], sql, tables or (), count_by or (), count):
        if count_by:
            settings, apart = {"family": "negative-binomial", "outliers": "warn"} | settings, []
        folder, records = TemporaryDirectory(prefix="streambma-"), {"id": id_columns} if id_columns else {}
        source = raw_events.rows_of(source, raw | {"model": settings, "window": timing, "records": records}, folder)
    with progress(source.label) as advance:
        spec, survey = complete_spec(
            ModelSpec.checked(settings),
            [source],
            whole=True,
            apart=apart,
            on_progress=advance,
        )
    if len(spec.outcomes) == 1:
        raise InputError(
            f"{source.label} shows one outcome only, {spec.outcomes[0]!r}; name both, the baseline first, "
            f"with --set 'levels.{spec.coding().response_column}=[...]'"
        )
    spec, joined = list_levels(spec, survey.profiles)
    spec = spec.changed(missing_codes=spec.coding().missing_codes)
    used, rejected, tally, hints = dry_run(spec, survey, source)
    gaps = sorted(tally.counts.get("missing", {}).keys() & column_names(spec.coding().formula.variables))
    if gaps and "missing" not in settings and spec.entry.fills:
        note = f"{', '.join(gaps[:10])}{', ...' * (len(gaps) > 10)}: rows have gaps"
        crowded, spec = tally.counts.get("too_many_levels"), spec.changed(missing="impute")
        used, rejected, tally, hints = dry_run(spec, survey, source)
        if tally.counts.get("too_many_levels") and not crowded:
            spec = spec.changed(missing="indicator")
            used, rejected, tally, hints = dry_run(spec, survey, source)
            joined.append(
                f'{note} in too many columns to impute. missing = "indicator" keeps them, but biases the effects that '
                'those columns confound; give each confounder "impute" in a table.'
            )
        else:
            joined.append(f'{note}, and missing = "impute" fills them in from the other predictors.')
    if "dependence" not in settings and not count_by and (terms := serial_terms(spec, source, time_column, time_unit)):
        spec = spec.changed(dependence="serial")
        joined.append(f'{", ".join(terms[:10])}: neighbouring rows are alike, and dependence = "serial" allows for it.')
    say_notes([*joined, *(hint.message for hint in hints)])
    if problem := picked_by_response(spec.coding(), used, rejected, tally):
        raise InputError(problem.removesuffix("."))
    if rejected:
        say(f"warning: {rejected:,} of {used + rejected:,} rows would be rejected: {causes_text(tally, 20)}")
    model = {"formula": spec.formula, "family": spec.family} | spec.model_dump(exclude_defaults=True)
    model["outliers"] = settings.get("outliers", "reject")
    name = name or re.sub(r"[^A-Za-z0-9_-]+", "-", Path(file).name.split(".")[0]).strip("-")[:80] or "feed"
    kafka = {
        "brokers": brokers,
        "topics": [f"{name}.observations"],
        "format": message_format,
        "output_format": message_format,
    }
    rows = batch_size or ("auto" if spec.windows_may_grow else DEFAULT_WINDOW_ROWS)
    window = {"rows": rows, "close_after": _CLOSE_GROWING_AFTER if rows == "auto" else _CLOSE_AFTER} | timing
    config = {"name": name, "kafka": kafka, **raw, "model": model, "window": timing if count_by else window}
    if id_columns:
        config["records"] = RecordSpec(id=id_columns).model_dump()
    if given := {key: value for key, value in vars(reading).items() if value is not None}:
        config["files"] = given
    Config.checked(config)
    notes = {
        "open_factors = ": "# These take new levels from the feed; other factors reject them.",
        "missing = ": "# A gap gets a level, or a term, of its own. The manual says when that is biased.",
        'outliers = "reject"': "# A lone value far outside all earlier ones is rejected. See also ranges.",
        "dependence = ": "# Neighbouring rows are alike. Take this out if the sample was only sorted that way.",
        "cut_points = ": "# The baseline hazard may change at these times.",
        "time_resolution = ": "# Times are rounded to this unit: an event stands for the unit that ends at its time.",
        'rows = "auto"': "# Windows grow with the feed, from 500 rows to 50,000, so that a backlog is read quickly.",
        "close_after = ": "# Seconds after which a window closes anyway, so that a slow feed gets its alerts.",
        "remember = ": "# How many of a partition's latest records can be repeated, corrected or withdrawn.",
        "[prepare.tables]": "# A relative path starts from this file's folder.",
        "[model.levels]": "# The first level is the baseline.",
    }
    text = tomli_w.dumps(config)
    for start, note in notes.items():
        text = text.replace(f"\n{start}", f"\n{note}\n{start}", 1)
    if not id_columns and not spec.cannot_withdraw:
        text += "\n# If the feed repeats or corrects records, name the column that identifies one:\n"
        text += '# [records]\n# id = "case"\n'
    # TOML is UTF-8, whatever the terminal's encoding.
    sys.stdout.buffer.write(text.encode())
