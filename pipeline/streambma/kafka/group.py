"""A pipeline's consumer group, as its coordinator describes it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self


@dataclass(frozen=True)
class Member:
    id: str
    host: str
    partitions: frozenset[tuple[str, int]]


@dataclass(frozen=True)
class Group:
    state: str
    members: tuple[Member, ...]

    @classmethod
    def of(cls, description: Any) -> Self:
        members = (
            Member(
                member.member_id,
                member.host.lstrip("/"),
                frozenset((place.topic, place.partition) for place in member.assignment.topic_partitions),
            )
            for member in description.members
        )
        return cls(description.state.name.lower(), tuple(sorted(members, key=lambda member: member.id)))

    @property
    def stable(self) -> bool:
        return self.state == "stable"

    def holder(self, topic: str, partition: int) -> Member | None:
        return next((member for member in self.members if (topic, partition) in member.partitions), None)

    def unheld(self, counts: Mapping[str, int]) -> list[tuple[str, int]]:
        """The partitions of these topics that no member has been given."""
        held = frozenset[tuple[str, int]]().union(*(member.partitions for member in self.members))
        return [(topic, at) for topic, count in counts.items() for at in range(count) if (topic, at) not in held]
