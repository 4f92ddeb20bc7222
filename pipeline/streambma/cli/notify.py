"""`streambma notify`."""

import re
import signal
from contextlib import suppress
from typing import Annotated, Literal

from typer import Option

from streambma.cli import logs, options, pipelines
from streambma.errors import InputError


def notify(
    config: options.ConfigFile,
    webhook: Annotated[
        str, Option(metavar="URL", envvar="STREAMBMA_WEBHOOK", help="Where to post. Give a secret one in the variable.")
    ],
    form: Annotated[
        Literal["json", "slack", "alertmanager"], Option("--format", help="What the receiver takes.")
    ] = "json",
    severity: Annotated[
        Literal["info", "warning", "critical"], Option(help="The least severity to post, with the ends of those.")
    ] = "warning",
    receiver: Annotated[
        str | None, Option(metavar="NAME", help="Keep the position under this name, so that the address may change.")
    ] = None,
    new: Annotated[bool, Option("--new", help="At the first start, skip what the topic already holds.")] = False,
    name: pipelines.Name = None,
    brokers: pipelines.Brokers = None,
) -> None:
    """Post a pipeline's alerts to a webhook, until SIGTERM or Ctrl-C. A restart goes on where it stopped."""
    from streambma.notify.relay import RECEIVERS, relay
    from streambma.notify.webhook import Webhook

    if receiver is not None and not re.fullmatch(r"[A-Za-z0-9._-]{1,100}", receiver):
        raise InputError("--receiver must be 1 to 100 letters, digits, dots, hyphens or underscores")
    target, settings = Webhook(webhook), pipelines.load(config, brokers, name)
    logs.set_up(settings.name)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt):
        relay(settings, RECEIVERS[form](target), severity, receiver or target.digest, skip_old=new)
