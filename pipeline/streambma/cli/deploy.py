"""`streambma deploy`."""

import signal
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from streambma.cli import logs, options, pipelines
from streambma.cli.output import progress, say
from streambma.errors import InputError

if TYPE_CHECKING:
    from streambma.kafka.admin.deploy.candidate import Candidate
    from streambma.kafka.admin.deploy.comparison import Comparison

_SHOWN_KEYS = 3
_START = "The first record: earliest, an offset, a list such as 0=120,1=95, or a time such as 2024-01-31T12:00:00Z."


def deploy(
    config: options.ConfigFile,
    history: Annotated[
        list[str] | None, Option(metavar="FILE", help="Learn from this file or folder first. Give it for each.")
    ] = None,
    state: Annotated[Path | None, Option("--state", metavar="STATE", help="Begin from this, such as a backup.")] = None,
    start: Annotated[str | None, Option("--from", help=_START)] = None,
    skip: Annotated[
        list[str] | None, Option(metavar="FROM..TO", help="Leave out the records from one offset or time to another.")
    ] = None,
    undo: Annotated[bool, Option("--undo", help="Go back to the model that the last deploy replaced.")] = False,
    dry_run: Annotated[bool, Option("--dry-run", help="Only build and compare, and write nothing.")] = False,
    yes: pipelines.Yes = False,
    brokers: pipelines.Brokers = None,
) -> None:
    """Build the config's model beside the running one, compare them, and let it take over the same output topics."""
    from streambma.cli.backtest import run_over
    from streambma.files import ReadOptions
    from streambma.kafka.admin.deploy.candidate import Candidate
    from streambma.kafka.admin.deploy.takeover import take_over

    if undo and (history or state):
        raise InputError("--undo begins from the earlier model's own state, so it takes neither --history nor --state")
    settings = pipelines.load(config, brokers)
    logs.set_up(settings.name)
    # As at Ctrl-C, workers that have been stopped are then told to go on at once.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with Candidate(settings, skip or (), undo=undo) as candidate, tempfile.TemporaryDirectory() as folder:
        if not candidate.replaces:
            say(f"note: there is no pipeline named {settings.name}, so this starts one")
        if undo:
            candidate.begin_as_before(start)
        elif history:
            seed = settings.changed(initial_state=state or settings.initial_state)
            learned = run_over(seed, history, ReadOptions().over(settings.files), lambda _: None).session()
            learned.save(path := Path(folder, "history"))
            say(f"learned from {learned.totals[0]:,} rows of history")
            candidate.begin(path, start, start_is_needed=bool(state))
        else:
            candidate.begin(state or settings.initial_state, start, start_is_needed=bool(state))
        with progress("building") as advance:
            compared = candidate.build(advance)
        _show(candidate, compared)
        if dry_run:
            return
        if not yes:
            pipelines.confirm(f"Let the new model take over {settings.name}?")
        running = take_over(candidate)
    say(f"deployment {candidate.config.deployment} has taken over {settings.name}")
    say("its workers are starting again by themselves" if running else f"start a worker with `streambma run {config}`")
    if candidate.replaces and not candidate.log.history[-2].settings:
        say("note: the old model's settings were never recorded, so to go back deploy its config, and not --undo")


def _show(candidate: "Candidate", compared: "Comparison | None") -> None:
    from streambma.report import terminal

    console, updates = terminal.console(), candidate.updates()
    for update in sorted(updates, key=lambda update: -update["n"])[:_SHOWN_KEYS]:
        console.print(terminal.posterior_report(update), "")
    if len(updates) > _SHOWN_KEYS:
        console.print(f"And {len(updates) - _SHOWN_KEYS:,} smaller keys.\n")
    if compared:
        console.print(*_comparison_lines(candidate, compared), sep="\n", soft_wrap=True)
    elif candidate.replaces:
        console.print("No comparison: the old model published no scores for rows that the new one has read since.")


def _comparison_lines(candidate: "Candidate", compared: "Comparison") -> list[str]:
    from streambma.report.tables import SCORES

    old, new = compared.old, compared.new
    rows = [("", "old", "new"), ("rows scored", f"{old.rows:,}", f"{new.rows:,}")]
    for name in (name for name in new.means if name in old.means):
        rows.append((SCORES.get(name, name), f"{old.means[name]:.4g}", f"{new.means[name]:.4g}"))
    lines = [f"How each predicted the last {compared.windows} window(s), before it had learned from them:"]
    lines += ["  {:<20}{:>12}{:>12}".format(*row) for row in rows]
    lines.append(f"The new model had the higher log score, which is better, in {compared.new_better} of them.")
    if old.rows != new.rows:
        lines.append("Note: the two could not use the same rows of those windows, so compare their scores with care.")
    responses = {own.model.formula.partition("~")[0].replace(" ", "") for own in (candidate.old, candidate.config)}
    if len(responses) > 1:
        lines.append("Note: the two predict different responses, so their scores cannot be compared.")
    return lines
