"""`streambma run`."""

import logging
import os
import traceback
from typing import Annotated

from typer import Option

from streambma.cli import options
from streambma.cli.output import report
from streambma.errors import BrokerError, InputError


def run(
    config: options.ConfigFile,
    verbose: Annotated[bool, Option("--verbose", help="Show Faust's and Kafka's own logs too.")] = False,
) -> None:
    """Run a worker until SIGTERM or Ctrl-C. Start more to scale out."""
    from streambma.kafka.config import load_config

    settings = load_config(config)
    logging.basicConfig(
        level=logging.INFO if verbose else logging.CRITICAL, format="%(asctime)s %(levelname)s %(message)s"
    )
    logging.getLogger("streambma").setLevel(logging.INFO)
    # Faust logs under the module of each class that extends it.
    logging.getLogger("streambma.kafka.internals").setLevel(logging.getLogger().level)

    from streambma.kafka.worker import run_worker

    code = 0
    try:
        run_worker(settings)
    except (InputError, BrokerError) as error:
        code = report(error)
    except Exception:
        traceback.print_exc()
        code = 1
    # A normal exit would wait for Faust's threads, which outlive a failure and would leave the worker idling.
    os._exit(code)
