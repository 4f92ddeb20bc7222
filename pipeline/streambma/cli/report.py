"""`streambma report`."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from streambma.cli import pipelines
from streambma.cli.output import say
from streambma.errors import InputError

if TYPE_CHECKING:
    from streambma.config.pipeline import Config
    from streambma.report.history import History
    from streambma.report.subject import Subject
    from streambma.report.tables import Record
    from streambma.stream.session import Session

_LISTED_KEYS = 12
# In posterior sds. A sampler's means differ a little between two runs on the same rows.
_SAME_WITHIN = 0.25


def report(
    output: Annotated[Path, Option("--output", "-o", metavar="FILE.html", help="The file to write.")],
    state: Annotated[Path | None, Argument(metavar="[STATE]", help="A saved state, as from fit --save.")] = None,
    config: Annotated[
        Path | None,
        Option("--config", metavar="CONFIG", help="Read this pipeline's updates and alerts, with or without a state."),
    ] = None,
    key: Annotated[
        str | None, Option(help="The key to report on, if there is a model for each. Without it, all keys are listed.")
    ] = None,
    brokers: pipelines.Brokers = None,
) -> None:
    """Write the results as one self-contained HTML file."""
    if state is None and config is None:
        raise InputError("report needs a STATE, from fit --save, or --config with a pipeline's config")
    if state and state.suffix == ".toml":
        raise InputError(f"{state} looks like a config, not a state; write --config {state}")
    if output.is_dir() or not output.parent.is_dir():
        raise InputError(f"cannot write {output}: name a file in a folder that exists")
    if output.resolve() in [path.resolve() for path in (state, config) if path]:
        raise InputError(f"{output} is also the input; name another file, such as report.html")

    from streambma.report.document import write_overview, write_report
    from streambma.report.keys import overview
    from streambma.report.subject import published_subject
    from streambma.stream.session import Session

    session = Session.load(state) if state else None
    settings = pipelines.load(config, brokers) if config else None
    history, updates = _read(settings, key) if settings else (None, [])
    if state and session and session.window.group_by and key is None:
        write_overview(output, settings.name if settings else state.stem, overview(_keys_of(session, state, history)))
    elif state and session:
        write_report(output, _of_state(session, state, key, history, updates))
    elif settings and history and settings.window.group_by and key is None:
        write_overview(output, settings.name, overview(history))
    elif history and (subject := published_subject(history, key)):
        write_report(output, subject)
    say(f"wrote {output}")


def _read(settings: "Config", key: str | None) -> tuple["History", list["Record"]]:
    """The pipeline's history, and the row count and coefficients of each of the key's updates."""
    from streambma.dashboard.feed import missing_topic, published
    from streambma.report.history import History

    history, updates = History(), list["Record"]()
    if missing := missing_topic(settings):
        raise InputError(f"{missing} does not exist; `streambma run` creates it")
    for output, record, timestamp in published(settings, say):
        history.add(output, record, timestamp)
        if output == "posteriors" and key is not None and record["key"] == key:
            updates.append({"n": record["n"], "means": [row["mean"] for row in record["coefficients"]]})
    if key is not None and key not in history.keys:
        listed = ", ".join(history.keys[:_LISTED_KEYS]) + (", ..." if history.keys[_LISTED_KEYS:] else "")
        others = f"; its keys are {listed}" if listed else ""
        raise InputError(f"{settings.name} has published no update with key {key!r}{others}")
    if not (history.keys or history.track(None).latest):
        raise InputError(f"{settings.name} has published no update")
    return history, updates


def _keys_of(session: "Session", state: Path, published: "History | None") -> "History":
    """Each key's figures from the state, with the pipeline's alerts if they are known."""
    from streambma.report.history import History
    from streambma.stream.state import NO_KEY

    history = History()
    for key in (NO_KEY, *session.keys):
        history.add("posteriors", session.posterior(key).to_dict(), _saved(state))
        for alert in reversed(published.alerts(key or None, only_own=True) if published else []):
            history.add("alerts", alert)
    return history


def _of_state(
    session: "Session", state: Path, key: str | None, history: "History | None", updates: list["Record"]
) -> "Subject":
    from streambma.report.history import Point
    from streambma.report.subject import Subject, published_subject
    from streambma.stream.state import NO_KEY

    keyed = bool(session.window.group_by)
    keyless = session.posterior(NO_KEY).to_dict() if keyed else None
    if keyed or not history:
        session = session.of_key(session.key_named(key, str(state)))
    update = replace(session.posterior(), key=key).to_dict()
    if not history:
        return Subject(update, session.analysis(), updated=_saved(state), keyless=keyless)
    if (key is None and history.keys) or not (live := published_subject(history, key)):
        raise InputError(f"the pipeline has a model for each key; say with --key which of them {state} holds")
    for name in ("formula", "family", "link"):
        if (theirs := live.update[name]) != update[name]:
            raise InputError(f"{state} is not this pipeline's model: its {name} is {update[name]}, not {theirs}")
    # A state that was exported for one key does not name it.
    if key is not None and not keyed and not any(_is_same(update, other) for other in updates):
        raise InputError(
            f"{state} does not match any update of the key {key!r}. Give the key that it was exported for, "
            "or export again without --key, which saves every key's model under its name"
        )
    update |= {name: live.update[name] for name in ("pipeline", "labels")}
    if not update["running_scored_rows"]:
        update |= {name: live.update[name] for name in ("running_scores", "running_scored_rows")}
    points = [*(point for point in live.points if point.rows < update["n"]), Point.of(update)]
    return replace(live, update=update, analysis=session.analysis(), points=points, updated=_saved(state))


def _is_same(update: "Record", other: "Record") -> bool:
    rows = update["coefficients"]
    return (update["n"], len(rows)) == (other["n"], len(other["means"])) and all(
        abs(row["mean"] - mean) <= _SAME_WITHIN * row["sd"] + 1e-9
        for row, mean in zip(rows, other["means"], strict=True)
    )


def _saved(state: Path) -> int:
    return int(1000 * state.stat().st_mtime)
