"""How a pipeline stands on its cluster, seen from outside its group."""

import asyncio
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import dataclass

from confluent_kafka import Consumer, TopicPartition

from streambma.config.pipeline import Config
from streambma.errors import BrokerError
from streambma.kafka.clients import ask, connect, watermarks
from streambma.kafka.group import Group, look_at
from streambma.kafka.topics import Replication, Topics


@dataclass(frozen=True)
class PartitionLag:
    """`lag` counts the offsets that no checkpoint covers. It is None if the partition's leader does not tell."""

    topic: str
    partition: int
    member: str | None
    lag: int | None


@dataclass(frozen=True)
class Standing:
    """A pipeline's health. `problems` keep rows from being counted; `warnings` do not do so yet."""

    group: Group
    partitions: list[PartitionLag]
    topics: dict[str, Replication]
    problems: list[str]
    warnings: list[str]


def standing(config: Config, max_lag: int | None) -> Standing:
    topics = Topics(config)
    counts, everything = topics.partition_counts(), topics.replication()
    names = [*config.read_topics, *topics.own]
    found = {name: everything[name] for name in names if name in everything}
    sources = {name: counts[name] for name in (*config.read_topics, *config.internal_topics) if name in found}
    group = asyncio.run(look_at(config.kafka, config.name))
    partitions = list(_lags(config, group, sources, found))

    problems = [] if group.members else ["no worker is running"]
    if missing := [name for name in names if name not in found]:
        problems.append(f"{missing[0]} does not exist; `streambma run` creates it")
    if group.stable:
        problems += ["no worker holds {}, partition {}".format(*place) for place in group.unheld(sources)]
    problems += [f"{name}, partition {at}, has no leader" for name, own in found.items() for at in own.leaderless]
    for each in partitions:
        if each.lag is None and each.partition not in found[each.topic].leaderless:
            problems.append(f"the leader of {each.topic}, partition {each.partition}, does not answer")
        elif max_lag is not None and (each.lag or 0) > max_lag:
            problems.append(f"{each.topic}, partition {each.partition}, is {each.lag:,} offsets behind")
    warnings = topics.replica_warnings() + [
        f"{name} has {own.in_sync} of its {own.replicas} replicas in sync"
        for name, own in found.items()
        if own.in_sync < own.replicas
    ]
    return Standing(group, partitions, found, problems, warnings)


def _lags(
    config: Config, group: Group, sources: dict[str, int], found: dict[str, Replication]
) -> Iterator[PartitionLag]:
    kafka = config.kafka
    places = [TopicPartition(topic, at) for topic, count in sources.items() for at in range(count)]
    if not places:
        return
    # It reads the group's offsets without joining it.
    with closing(connect(Consumer, kafka, {"group.id": config.name, "enable.auto.commit": False})) as consumer:
        for stored in ask(kafka, consumer, places[0].topic, lambda timeout: consumer.committed(places, timeout)):
            topic, at, lag = stored.topic, stored.partition, None
            if at not in found[topic].leaderless:
                with suppress(BrokerError):
                    first, end = watermarks(kafka, consumer, topic, at)
                    lag = max(end - max(first, stored.offset), 0)
            holder = group.holder(topic, at)
            yield PartitionLag(topic, at, holder.id if holder else None, lag)
