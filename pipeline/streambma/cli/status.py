"""`streambma status`."""

import time
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Annotated, Any

from typer import Exit, Option

from streambma.cli import logs, options, pipelines
from streambma.cli.output import say
from streambma.report.text import printable

if TYPE_CHECKING:
    from streambma.config.pipeline import Config

_EXIT_CODES = {"ok": 0, "warning": 0, "failing": 1, "critical": 3}


def status(
    config: options.ConfigFile,
    as_json: options.Json = False,
    max_lag: Annotated[int | None, Option(min=0, help="Fail if a partition is more offsets behind than this.")] = None,
    name: pipelines.Name = None,
    brokers: pipelines.Brokers = None,
) -> None:
    """Show a pipeline's workers, lag, replicas, last update and open alerts.

    Exits 0 if it is running, 1 if it is not, and 3 if it is but a critical alert or caveat stands.
    """
    from streambma.kafka.admin.latest import latest_updates
    from streambma.kafka.admin.status import standing
    from streambma.kafka.deployments import in_force
    from streambma.kafka.messages import to_json

    settings = pipelines.load(config, brokers, name)
    logs.set_up(settings.name)
    # A probe wants an answer, and cannot wait out a long failover as a worker does.
    settings = settings.changed(kafka=settings.kafka.changed(stall_timeout=settings.kafka.request_timeout))
    settings = in_force(settings)
    found = standing(settings, max_lag)
    outputs = [found.topics.get(settings.output_topic(output)) for output in ("posteriors", "alerts")]
    recent = latest_updates(settings, say, every_key=False) if outputs[0] and not outputs[0].leaderless else {}
    newest_first = sorted(recent.values(), key=lambda published: -published.timestamp)
    caveats = _feed_caveats(own.update for own in newest_first)
    alerts = _open_alerts(settings, stopped=bool(found.problems)) if outputs[1] and not outputs[1].leaderless else []
    critical = any(own["severity"] == "critical" for own in (*alerts, *caveats))
    report = {
        "pipeline": settings.name,
        "status": "failing" if found.problems else "critical" if critical else "warning" if caveats else "ok",
        "problems": found.problems,
        "warnings": found.warnings,
        "group_state": found.group.state,
        "members": [{"id": member.id, "host": member.host} for member in found.group.members],
        "partitions": list(map(asdict, found.partitions)),
        "topics": [{"topic": topic, **own._asdict()} for topic, own in found.topics.items()],
        "last_update": _last_update(*newest_first[0]) if newest_first else None,
        "open_alerts": alerts,
        "caveats": caveats,
    }
    if as_json:
        print(to_json(report))
    else:
        _show(report)
    raise Exit(_EXIT_CODES[str(report["status"])])


def _feed_caveats(updates: Iterable[dict[str, Any]]) -> list[dict[str, Any]]:
    """The first of each kind that says the figures are not, or may not be, those of the feed.

    Every update repeats these, so they are still seen when their alerts have left the topic.
    """
    from streambma.monitor.alerts.standing import CRITICAL_CAVEATS, WARNING_CAVEATS

    found: dict[str, dict[str, Any]] = {}
    for caveat in (own for update in updates for own in update["caveats"]):
        if (kind := caveat["kind"]) in CRITICAL_CAVEATS | WARNING_CAVEATS:
            severity = "critical" if kind in CRITICAL_CAVEATS else "warning"
            found.setdefault(kind, {"kind": kind, "severity": severity, "message": caveat["message"]})
    return list(found.values())


def _last_update(update: dict[str, Any], timestamp: int) -> dict[str, Any]:
    return {name: update[name] for name in ("id", "key", "n", "rejected", "windows", "provisional")} | {
        "time": datetime.fromtimestamp(timestamp / 1000, UTC).isoformat(timespec="seconds"),
        "age_seconds": round(max(time.time() - timestamp / 1000, 0), 1),
    }


def _open_alerts(config: "Config", *, stopped: bool) -> list[dict[str, Any]]:
    """The warnings that have begun and not ended, newest first within a key."""
    from streambma.dashboard.feed import published
    from streambma.monitor.alerts.standing import EVENTS
    from streambma.report.history import History

    # Lost rows are why a pipeline stands still, until it is told to go on without them.
    events = EVENTS - {"rows_lost"} if stopped else EVENTS
    history, keys = History(), dict[str | None, None]()
    for output, alert, _ in published(config, say, ["alerts"]):
        if alert["kind"] not in events and not alert["kind"].startswith("term_"):
            history.add(output, alert)
            keys[alert["key"]] = None
    return [
        {name: value for name, value in alert.items() if name != "cleared"}
        for key in keys
        for alert in history.alerts(key, only_own=True)
        if alert["severity"] != "info" and not alert["cleared"]
    ]


def _show(report: dict[str, Any]) -> None:
    from streambma.report import terminal

    console, numbers = terminal.console(), {member["id"]: at for at, member in enumerate(report["members"], 1)}

    def table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        from rich import box
        from rich.table import Column, Table

        drawn = Table(*(Column(heading, overflow="fold") for heading in headings), box=box.SIMPLE_HEAD, show_edge=False)
        for row in rows:
            drawn.add_row(*("-" if cell is None else printable(str(cell)) for cell in row))
        if drawn.rows:
            console.print("", drawn)

    console.print(f"{report['pipeline']}: {report['status']}; {len(numbers)} worker(s), group {report['group_state']}")
    for kind in ("problem", "warning"):
        for line in report[f"{kind}s"]:
            console.print(f"{kind}: {line}", soft_wrap=True)
    table(("worker", "host", "member id"), ((numbers[own["id"]], own["host"], own["id"]) for own in report["members"]))
    table(
        ("topic", "partition", "worker", "lag"),
        ((own["topic"], own["partition"], numbers.get(own["member"]), own["lag"]) for own in report["partitions"]),
    )
    table(
        ("topic", "replicas", "in sync"), ((own["topic"], own["replicas"], own["in_sync"]) for own in report["topics"])
    )
    line = "none"
    if update := report["last_update"]:
        key = "" if update["key"] is None else f" for {printable(update['key'])}"
        line = f"{update['age_seconds']:,.0f} s ago{key}: {update['n']:,} rows used, {update['rejected']:,} rejected"
    console.print(f"\nLast update: {line}\nOpen alerts: {len(report['open_alerts']) or 'none'}", soft_wrap=True)
    for alert in report["open_alerts"]:
        console.print(terminal.alert_line(alert), soft_wrap=True)
    alerted = {alert["kind"] for alert in report["open_alerts"]}
    for caveat in (own for own in report["caveats"] if own["kind"] not in alerted):
        console.print(f"{caveat['severity']}: {printable(caveat['message'])}", soft_wrap=True, markup=False)
