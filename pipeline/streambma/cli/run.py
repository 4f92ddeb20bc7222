"""`streambma run`."""

import logging
import os
import sys
from typing import Annotated, Literal

from typer import Option

from streambma.cli import logs, options, pipelines
from streambma.cli.output import report
from streambma.errors import BrokerError, InputError

log = logging.getLogger(__name__)


def run(
    config: options.ConfigFile,
    http_port: Annotated[
        int | None, Option(min=0, max=65535, help="Serve /metrics, /health and /ready here; 0 picks a free port.")
    ] = None,
    http_host: Annotated[str, Option(help="The address that those routes listen on.")] = "127.0.0.1",
    log_format: Annotated[Literal["text", "json"], Option(help="The form of the log's lines.")] = "text",
    verbose: Annotated[bool, Option("--verbose", help="Show Faust's and Kafka's own logs too.")] = False,
    brokers: pipelines.Brokers = None,
    check: Annotated[
        bool, Option("--check", help="Only say whether this config can go on from the stored state.")
    ] = False,
) -> None:
    """Run a worker until SIGTERM or Ctrl-C. Start more to scale out."""
    import signal

    if check:
        from streambma.kafka.admin import check as checking

        settings = pipelines.load(config, brokers)
        logs.set_up(settings.name, as_json=log_format == "json", verbose=verbose)
        print(*checking.check(settings), sep="\n")
        return

    # Until the worker takes these over it holds no state, and a stop is clean as it is.
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: os._exit(0))

    from streambma.kafka.runtime.worker import run_worker

    settings = pipelines.load(config, brokers)
    logs.set_up(settings.name, as_json=log_format == "json", verbose=verbose)
    code = 0
    try:
        if run_worker(settings, None if http_port is None else (http_host, http_port)):
            # Faust cannot be started twice in one process. The new program keeps this one's process id.
            os.execv(sys.executable, [sys.executable, *sys.orig_argv[1:]])
    except (InputError, BrokerError) as error:
        if log_format == "json":
            log.error("%s", error)
            code = 2 if isinstance(error, InputError) else 1
        else:
            code = report(error)
    except Exception:
        log.exception("the worker failed")
        code = 1
    # A normal exit would wait for Faust's threads, which outlive a failure and would leave the worker idling.
    os._exit(code)
