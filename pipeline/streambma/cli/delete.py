"""`streambma delete`."""

from streambma.cli import logs, options, pipelines
from streambma.cli.output import say


def delete(
    config: options.ConfigFile,
    yes: pipelines.Yes = False,
    name: pipelines.Name = None,
    brokers: pipelines.Brokers = None,
) -> None:
    """Delete a stopped pipeline's own topics and groups, but no input. Lists them, and asks first."""
    from streambma.kafka.admin import delete as deleting

    settings = pipelines.load(config, brokers, name)
    logs.set_up(settings.name)
    found = deleting.belongings(settings)
    print(*(f"topic {own}" for own in found.topics), *(f"group {own}" for own in found.groups), sep="\n", flush=True)
    if not yes:
        pipelines.confirm(f"Delete these from {settings.kafka.brokers}? It cannot be undone.")
    deleting.delete(settings, found)
    say(f"deleted {len(found.topics)} topics and {len(found.groups)} group(s)")
