"""Find and delete all that a pipeline has made in Kafka, and nothing else."""

import asyncio
import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

from streambma.config.deployed import BUILD_PATTERN, shared_settings, with_settings
from streambma.config.pipeline import Config
from streambma.errors import InputError
from streambma.kafka import group
from streambma.kafka.deployments import DeploymentLog
from streambma.kafka.topics import Topics


@dataclass(frozen=True)
class Belongings:
    topics: list[str]
    groups: list[str]


def state_topics(config: Config, deployments: DeploymentLog, existing: Iterable[str]) -> dict[str, list[str]]:
    """By build, the topics that hold its state. Those of the pipeline before its first deploy are under "".

    A name that merely begins with the pipeline's may be an input's, or another pipeline's such as a replay's.
    """
    configs, found = _configs(config, deployments), defaultdict[str, list[str]](list)
    first = {name for own in configs for topic in own.internal_topics for name in (topic, own.changelog_topic(topic))}
    # Also the changelog of an input that has been dropped.
    before, after = map(re.escape, configs[0].changelog_topic("*").split("*"))
    for topic in sorted(set(existing).difference(*(own.read_topics for own in configs))):
        if built := re.match(rf"{re.escape(config.name)}\.({BUILD_PATTERN})\.", topic):
            found[built[1]].append(topic)
        elif topic in first or re.fullmatch(f"{before}.+{after}", topic):
            found[""].append(topic)
    return found


def belongings(config: Config) -> Belongings:
    """Raises while workers run, or if the name is not a pipeline's."""
    topics = Topics(config)
    existing = topics.partition_counts()
    with DeploymentLog(config, topics) as deployments:
        configs = _configs(config, deployments)
        state = [topic for own in state_topics(config, deployments, existing).values() for topic in own]
    if not state and config.deployments_topic not in existing:
        raise InputError(f"there is no pipeline named {config.name} on {config.kafka.brokers}, so nothing was deleted")
    _require_stopped(config)
    outputs = {own.output_topic(output) for own in configs for output in own.outputs}
    outputs = outputs.intersection(existing).difference(*(own.read_topics for own in configs))
    # The log goes last, so that a `delete` which was cut short can be run again.
    listed = [*sorted(outputs), *state, *existing.keys() & {config.deployments_topic}]
    groups = asyncio.run(group.beginning_with(config.kafka, config.name))
    return Belongings(listed, [own for own in groups if own == config.name or own.startswith(f"{config.name}.notify.")])


def delete(config: Config, found: Belongings) -> None:
    _require_stopped(config)
    # The groups first: if one still has a member, nothing has been lost.
    for name in found.groups:
        asyncio.run(group.delete(config.kafka, name))
    Topics(config).delete(found.topics)


def _configs(config: Config, deployments: DeploymentLog) -> list[Config]:
    """The given one and each that the pipeline has had, under the names of the topics before any deploy."""
    known = (own for deployment in (*deployments.history, *deployments.proposed) for own in deployment.settings)
    return [with_settings(config, own, "") for own in (shared_settings(config), *known)]


def _require_stopped(config: Config) -> None:
    if members := asyncio.run(group.look_at(config.kafka, config.name)).members:
        hosts = ", ".join(sorted({member.host for member in members}))
        raise InputError(f"{config.name} has {len(members)} running worker(s), on {hosts}; stop them first")
