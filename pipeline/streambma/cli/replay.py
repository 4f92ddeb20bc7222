"""`streambma replay`."""

import sys
from typing import Annotated

from typer import Option

from streambma.cli import logs, options, pipelines
from streambma.cli.output import announce_pass, progress, say, say_notes
from streambma.errors import InputError

_BOUND = "an offset, a list such as 0=120,1=95, or a time such as 2024-01-31T12:00:00Z"


def replay(
    config: options.ConfigFile,
    name: Annotated[str, Option("--as", metavar="NAME", help="A new name, for the outputs and the state.")],
    start: Annotated[str | None, Option("--from", help=f"The first record: {_BOUND}.")] = None,
    end: Annotated[str | None, Option("--to", help="The first record left out; today's end by default.")] = None,
    passes: options.Passes = "auto",
    jobs: options.Jobs = None,
    scheduler: options.Scheduler = None,
    as_json: options.Json = False,
    brokers: pipelines.Brokers = None,
) -> None:
    """Rebuild the model from a range of the input, under a new name, and print the posterior."""
    from streambma.kafka.admin import replay as replaying
    from streambma.kafka.admin.ranges import require_divisible
    from streambma.kafka.messages import to_json
    from streambma.pools import open_pool
    from streambma.report import terminal

    settings = pipelines.load(config, brokers)
    if name == settings.name:
        raise InputError(f"--as needs a name other than the config's own, {name}")
    if jobs == 1 and scheduler is None:
        jobs = None
    if jobs or scheduler is not None:
        require_divisible(settings, "--jobs" if jobs else "--scheduler")
    logs.set_up(name)
    tenths = 0
    with open_pool(jobs, scheduler, say_notes) as pool, progress(name) as bar:

        def advance(share: float) -> None:
            nonlocal tenths
            bar(share)
            if int(10 * share) > tenths and not sys.stderr.isatty():
                tenths = int(10 * share)
                say(f"replayed {share:.0%}")

        def begin_pass(number: int, error: float) -> None:
            nonlocal tenths
            tenths = 0
            announce_pass(number, error)

        updates = replaying.replay(settings.changed(name=name), start, end, advance, passes, begin_pass, pool)
    if not any(update["n"] for update in updates):
        raise InputError(f"no row of the range could be used; the reasons are in {name}.rejected")
    for update in updates:
        if as_json:
            print(to_json(update))
        else:
            terminal.console().print(terminal.posterior_report(update))
