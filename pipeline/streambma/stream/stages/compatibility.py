"""What a stored state was built under, and whether today's config may go on with it."""

import hashlib
from dataclasses import dataclass

from streambma.config.model import ModelSpec
from streambma.config.pipeline import Config
from streambma.errors import InputError


@dataclass(frozen=True)
class Setup:
    """`fixed` holds, as text, the settings outside [model] that cannot change under a state."""

    spec: ModelSpec
    fixed: dict[str, str]

    @classmethod
    def of(cls, config: Config) -> "Setup":
        names = ["group_by", "seconds", "time_column", "time_unit"]
        if not config.learns_by_partition:
            # One owner knows a repeated window by its number, so a restart must cut the same windows.
            names += ["rows", "allowed_lateness", "allowed_ahead", "late_rows"]
        values: dict[str, object] = {}
        if config.learns_by_partition and not config.model.entry.partitioned:
            values["learning"] = "by partition, as under ageing or records.id"
        values |= {f"window.{name}": getattr(config.window, name) for name in names}
        values["records.id"] = config.records.id
        if config.kafka.summary_partitions > 1:
            values["kafka.summary_partitions"] = config.kafka.summary_partitions
        if config.window.close_after and not config.learns_by_partition:
            # It then knows a repeated row by its number, from the first row on.
            values["window.close_after"] = "set"
        if config.count:
            values |= {f"count.{name}": value for name, value in config.count}
        if sql := config.prepare.sql:
            values["prepare.sql"] = " ".join(sql.split())
        if path := config.initial_state:
            try:
                values["initial_state"] = f"SHA-256 {hashlib.sha256(path.read_bytes()).hexdigest()[:16]}"
            except OSError as error:
                raise InputError(f"cannot read initial_state {path}: {error.strerror}") from error
            values["first topic"] = config.kafka.topics[0]
            if config.records.id:
                values["kafka.partitions"] = config.kafka.partitions
        return cls(config.model, {name: repr(value) for name, value in values.items() if value is not None})

    def conflict(self, stored: "Setup") -> str | None:
        """Why a state that was built under `stored` cannot go on under this setup, if it cannot."""
        if stored == self:
            return None
        changes = (
            f"its {name} is {stored.fixed.get(name, 'unset')}, not {self.fixed.get(name, 'unset')}"
            for name in self.fixed | stored.fixed
            if stored.fixed.get(name) != self.fixed.get(name)
        )
        has_records = "records.id" in stored.fixed or ("count.by" in stored.fixed and not stored.spec.cannot_withdraw)
        return self.spec.conflict(stored.spec, has_records=has_records) or next(changes, None)

    def require(self, stored: "Setup", place: str) -> None:
        if conflict := self.conflict(stored):
            raise InputError(
                f"{place} was built for another model: {conflict}. Restore that setting, or put the new model "
                "in the old one's place with `streambma deploy`, or give the config a new name to run both"
            )
