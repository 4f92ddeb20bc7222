"""The pipeline's config file."""

import codecs
import re
import tomllib
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, field_validator, model_validator

from streambma.engine.monitor import AlertSpec
from streambma.engine.spec import DEFAULT_WINDOW_ROWS, ModelSpec
from streambma.errors import InputError
from streambma.settings import Settings

OUTPUTS = ("posteriors", "alerts", "rejected")


def _topic_name(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9._-]{1,110}", name):
        raise ValueError(f"{name!r} must be 1 to 110 letters, digits, dots, hyphens or underscores")
    return name


TopicName = Annotated[str, AfterValidator(_topic_name)]


class KafkaSpec(Settings):
    brokers: str = "127.0.0.1:9092"
    topics: Annotated[tuple[TopicName, ...], Field(min_length=1)]
    partitions: Annotated[int, Field(ge=1)] = 1
    format: Literal["avro", "json"] = "avro"
    schema_file: Path | None = None
    output_format: Literal["avro", "json"] = "avro"
    session_timeout: Annotated[float, Field(ge=1, le=300)] = 10.0
    checkpoint_interval: Annotated[float, Field(ge=0)] = 1.0
    stall_timeout: Annotated[float, Field(gt=0)] = 300.0

    @field_validator("brokers", mode="before")
    @classmethod
    def _addresses(cls, brokers: Any) -> str:
        addresses = [str(part).strip() for part in (brokers if isinstance(brokers, list) else str(brokers).split(","))]
        if not addresses or not all(re.fullmatch(r"(?:[\w.-]+|\[[0-9a-fA-F:]+\]):\d{1,5}", part) for part in addresses):
            raise ValueError(f"write host:port, with commas between several; got {brokers!r}")
        return ",".join(addresses)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if len(set(self.topics)) < len(self.topics):
            raise ValueError("a topic is listed twice")
        if self.schema_file and self.format != "avro":
            raise ValueError('schema_file needs format = "avro"')
        return self


class WindowSpec(Settings):
    rows: Annotated[int, Field(ge=1)] = DEFAULT_WINDOW_ROWS
    idle_seconds: Annotated[float, Field(gt=0)] = 2.0


class Config(Settings):
    name: TopicName
    kafka: KafkaSpec
    model: ModelSpec
    window: WindowSpec = WindowSpec()
    alerts: AlertSpec = AlertSpec()

    @model_validator(mode="after")
    def _complete(self) -> Self:
        # Reading the outcomes also refuses a formula with `.`: no file is at hand to settle either.
        if len(self.model.outcomes) == 1:
            raise ValueError("the response needs two levels under [model.levels]: the baseline, then the event")
        own = {self.summaries_topic, *map(self.output_topic, OUTPUTS)}
        if clash := [topic for topic in self.kafka.topics if topic in own or topic.endswith(".changelog")]:
            raise ValueError(f"{clash[0]} is a name that the pipeline writes to, so it cannot be an input topic")
        return self

    def output_topic(self, output: str) -> str:
        return f"{self.name}.{output}"

    @property
    def summaries_topic(self) -> str:
        """Carries each partition's summary to the posterior agent."""
        return f"{self.name}.summaries"

    def changelog_topic(self, source: str) -> str:
        """Backs the table of the agent that reads `source`, partition for partition."""
        table = "posterior" if source == self.summaries_topic else f"windows.{source}"
        return f"{self.name}.{table}.changelog"


def load_config(path: Path) -> Config:
    try:
        raw = path.read_bytes()
        encoding = "utf-16" if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
        values = tomllib.loads(re.sub(r"\r\n?", "\n", raw.decode(encoding)))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise InputError(f"{path}, line {line}: not UTF-8 text; save the file as UTF-8") from error
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}") from error
    config = Config.checked(values, str(path))
    if config.kafka.schema_file:
        return config.changed(kafka=config.kafka.changed(schema_file=path.parent / config.kafka.schema_file))
    return config
