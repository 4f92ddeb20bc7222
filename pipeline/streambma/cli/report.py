"""`streambma report`."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from streambma.cli import pipelines
from streambma.cli.output import say
from streambma.errors import InputError

if TYPE_CHECKING:
    from streambma.report.history import History


def report(
    output: Annotated[Path, Option("--output", "-o", metavar="FILE.html", help="The file to write.")],
    state: Annotated[Path | None, Argument(metavar="[STATE]", help="A saved state, as from fit --save.")] = None,
    config: Annotated[
        Path | None,
        Option("--config", metavar="CONFIG", help="Read this pipeline's updates and alerts, with or without a state."),
    ] = None,
    key: Annotated[str | None, Option(help="The key to report on, if there is a model for each.")] = None,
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

    from streambma.report.document import write_report
    from streambma.report.history import History, Point
    from streambma.report.plots import Subject
    from streambma.stream.session import Session

    session = Session.load(state) if state else None
    # With a config, the key may only choose among its updates, beside a state that was exported for that key.
    if session and (session.window.group_by or not config):
        session = session.of_key(session.key_named(key, str(state)))
    history = _read(config, brokers, key) if config else History()
    track = history.track(key)
    if session is None:
        subject = Subject(track.latest or {"n": 0}, None, track.points)
    else:
        update = replace(session.posterior(), key=key).to_dict()
        if track.latest:
            for name in ("formula", "family", "link"):
                if (theirs := track.latest[name]) != update[name]:
                    raise InputError(
                        f"{state} is not this pipeline's model: its {name} is {update[name]}, not {theirs}"
                    )
            update |= {"pipeline": track.latest["pipeline"]}
            if not update["running_scored_rows"]:
                update |= {name: track.latest[name] for name in ("running_scores", "running_scored_rows")}
        earlier = [point for point in track.points if point.rows < update["n"]]
        subject = Subject(update, session.analysis(), [*earlier, Point.of(update)])
    write_report(output, subject, history.alerts(key) if config else None)
    say(f"wrote {output}")


def _read(config: Path, brokers: str | None, key: str | None) -> "History":
    from streambma.dashboard.feed import missing_topic, published
    from streambma.report.history import History

    settings, history = pipelines.load(config, brokers), History()
    if missing := missing_topic(settings):
        raise InputError(f"{missing} does not exist; `streambma run` creates it")
    for output, record in published(settings, say, follow=False):
        if key is None or record["key"] in (key, None):
            history.add(output, record)
    if history.keys and key is None:
        listed = ", ".join(history.keys[:12]) + (", ..." if history.keys[12:] else "")
        raise InputError(f"{settings.name} has a model for each key; choose one with --key: {listed}")
    if not history.track(key).latest:
        raise InputError(f"{settings.name} has published no update" + ("" if key is None else f" with key {key!r}"))
    return history
