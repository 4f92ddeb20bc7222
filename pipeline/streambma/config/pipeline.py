"""The pipeline's config file."""

import codecs
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, ValidationInfo, field_validator, model_validator

from streambma.codecs import CHANGE_FEEDS, codec_class
from streambma.codecs.spec import Framing, InputSpec, TopicName
from streambma.config.alerts import AlertSpec
from streambma.config.client_table import ClientValue, checked_client_table
from streambma.config.count import CountSpec
from streambma.config.model import ModelSpec
from streambma.config.prepare import PrepareSpec
from streambma.config.score import ScoreSpec
from streambma.config.stream import RecordSpec, WindowSpec
from streambma.errors import InputError
from streambma.settings import FileSpec, Settings

OUTPUTS = ("posteriors", "alerts", "rejected")
_BROKERS = "STREAMBMA_BROKERS"


class KafkaSpec(InputSpec):
    """The config's [kafka] table."""

    brokers: str = "127.0.0.1:9092"
    """`host:port`, with commas between several. `--brokers` and `STREAMBMA_BROKERS` override it."""
    partitions: Annotated[int, Field(ge=1)] = 1
    """The number of partitions for an input topic that has to be created."""
    summary_partitions: Annotated[int, Field(ge=1, le=1000)] = 1
    """How many workers can share the work on the keys' posteriors, under `window.group_by`."""
    replicas: Annotated[int, Field(ge=1, le=32767)] | None = None
    """The replicas of each topic that has to be created: by default 3, or one a broker on a smaller cluster. With 3 or
    more, two must be in sync."""
    compression: Literal["lz4", "zstd", "snappy", "gzip", "none"] = "lz4"
    """The compression of everything that is published: `lz4`, `zstd`, `snappy`, `gzip` or `none`."""
    output_format: Literal["avro", "json"] = "avro"
    """The format of the output messages: `avro` or `json`."""
    output_framing: Framing = "plain"
    """As `framing`, for Avro output. `confluent` registers each schema under `<topic>-value`."""
    security_protocol: Literal["PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL"] = "PLAINTEXT"
    """`PLAINTEXT`, `SSL`, `SASL_PLAINTEXT` or `SASL_SSL`."""
    sasl_mechanism: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER"] | None = None
    """`PLAIN`, `SCRAM-SHA-256`, `SCRAM-SHA-512` or `OAUTHBEARER`."""
    oauth_token_url: str | None = None
    """The address that issues tokens for `OAUTHBEARER`."""
    oauth_scope: str | None = None
    """The scope to ask it for."""
    oauth_extensions: dict[str, str] = Field(default_factory=dict)
    """SASL extensions to send with each token."""
    guarantee: Literal["at-least-once", "exactly-once"] = "at-least-once"
    """Under `exactly-once`, outputs and their checkpoint go in one Kafka transaction, so that a consumer of committed
    data sees no repeats. Rows count once in the figures either way."""
    on_lost_rows: Literal["stop", "skip"] = "stop"
    """What to do if Kafka has deleted records before they were read: `stop`, or `skip` them."""
    broker_timeout: Annotated[float, Field(ge=5, le=3600)] = 20.0
    """Seconds without an answer from any broker before a command fails."""
    session_timeout: Annotated[float, Field(ge=1, le=300)] = 10.0
    """Seconds before a silent worker's partitions go to other workers."""
    checkpoint_interval: Annotated[float, Field(ge=0)] = 1.0
    """Seconds between a busy partition's checkpoints. A partition that lags and has a large state waits longer, up to a
    minute."""
    update_interval: Annotated[float, Field(ge=0)] = 0.0
    """The fewest seconds between two updates of one key."""
    stall_timeout: Annotated[float, Field(gt=0)] = 300.0
    """Seconds without progress before a worker exits, or before another command stops waiting for a partition's
    leader."""
    client: Annotated[dict[str, ClientValue], BeforeValidator(checked_client_table)] = Field(default_factory=dict)
    """Further settings for the Kafka clients, under librdkafka's names."""

    @field_validator("brokers", mode="before")
    @classmethod
    def _addresses(cls, brokers: Any) -> str:
        addresses = [str(part).strip() for part in (brokers if isinstance(brokers, list) else str(brokers).split(","))]
        if not addresses or not all(re.fullmatch(r"(?:[\w.-]+|\[[0-9a-fA-F:]+\]):\d{1,5}", part) for part in addresses):
            raise ValueError(f"write host:port, with commas between several; got {brokers!r}")
        return ",".join(addresses)

    @field_validator("schema_registry", "oauth_token_url")
    @classmethod
    def _url(cls, url: str | None, info: ValidationInfo) -> str | None:
        # The message does not quote the value, which may hold a password.
        if url is not None and not re.fullmatch(r"https?://[^\s@?#,]+", url):
            prefix = "STREAMBMA_REGISTRY" if info.field_name == "schema_registry" else "STREAMBMA_KAFKA"
            raise ValueError(
                f"write one http:// or https:// address, and give any credentials in {prefix}_USERNAME "
                f"and {prefix}_PASSWORD"
            )
        return url

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if len(set(self.topics)) < len(self.topics):
            raise ValueError("a topic is listed twice")
        if self.output_framing != "plain" and self.output_format != "avro":
            raise ValueError('output_framing needs output_format = "avro"')
        if "confluent" in (self.framing, self.output_framing) and not self.schema_registry:
            raise ValueError("the confluent framing needs schema_registry")
        codec_class(self).check(self)
        if self.security_protocol.startswith("SASL") != bool(self.sasl_mechanism):
            raise ValueError("sasl_mechanism and a security_protocol of SASL_SSL or SASL_PLAINTEXT go together")
        if (self.sasl_mechanism == "OAUTHBEARER") != bool(self.oauth_token_url):
            raise ValueError('sasl_mechanism = "OAUTHBEARER" and oauth_token_url go together')
        if (self.oauth_scope or self.oauth_extensions) and not self.oauth_token_url:
            raise ValueError('oauth_scope and oauth_extensions need sasl_mechanism = "OAUTHBEARER"')
        if not all(
            re.fullmatch(r"(?!auth=)[A-Za-z]+=[ -~]+", "=".join(pair)) for pair in self.oauth_extensions.items()
        ):
            raise ValueError("oauth_extensions takes names of letters, other than auth, and values of ASCII text")
        if bool(self.cert_file) != bool(self.key_file):
            raise ValueError("cert_file and key_file go together")
        https = any((url or "").startswith("https") for url in (self.schema_registry, self.oauth_token_url))
        if (self.ca_file or self.cert_file) and not (self.tls or https):
            raise ValueError("ca_file and cert_file need a security_protocol of SSL or SASL_SSL")
        return self

    @property
    def tls(self) -> bool:
        return self.security_protocol.endswith("SSL")

    @property
    def request_timeout(self) -> float:
        """Seconds to wait for one broker, so that others can still be asked within `broker_timeout`."""
        return min(0.3 * self.broker_timeout, 30.0)


class Config(Settings):
    name: TopicName
    """The consumer group, and the prefix of the pipeline's topics."""
    initial_state: Path | None = None
    """A state file that the pipeline starts from, so that it knows the history before its topics."""
    kafka: KafkaSpec
    prepare: PrepareSpec = PrepareSpec()
    count: CountSpec | None = None
    model: ModelSpec
    window: WindowSpec = WindowSpec()
    records: RecordSpec = RecordSpec()
    alerts: AlertSpec = AlertSpec()
    files: FileSpec = FileSpec()
    score: ScoreSpec = ScoreSpec()

    @model_validator(mode="after")
    def _complete(self) -> Self:
        # Reading the outcomes also refuses a formula with `.`: no file is at hand to settle either.
        if len(self.model.outcomes) == 1:
            raise ValueError("the response needs two levels under [model.levels]: the baseline, then the event")
        own = {*self.internal_topics, self.deployments_topic, *map(self.output_topic, self.outputs)}
        if clash := [topic for topic in self.read_topics if topic in own or topic.endswith(".changelog")]:
            raise ValueError(f"{clash[0]} is a name that the pipeline writes to, so it cannot be an input topic")
        for column in self.model.missing_codes.keys() - self.model.coding().columns:
            raise ValueError(f"missing_codes names {column!r}, which the formula does not use; check its spelling")
        if self.window.group_by in self.model.coding().columns:
            raise ValueError(
                f"{self.window.group_by} is the key, so it is constant in each model; take it out of the formula"
            )
        if self.kafka.summary_partitions > 1 and not self.window.group_by:
            raise ValueError("kafka.summary_partitions spreads keys over workers, so it needs window.group_by")
        if self.kafka.envelope in CHANGE_FEEDS and not self.records.id:
            raise ValueError(f'envelope = "{self.kafka.envelope}" needs records.id, the primary key of the table')
        if self.records.id and (obstacle := self.model.cannot_withdraw):
            raise ValueError(f"records.id {obstacle}")
        if not (self.records.id or self.count) and self.records != RecordSpec():
            raise ValueError("records.remember needs records.id")
        if (self.score.time is not None) != self.model.coding().family.timed and self.score.topics:
            raise ValueError("family survival, and no other, needs score.time: the time to survive to")
        if self.window.allowed_lateness and not (self.window.seconds or self.count):
            raise ValueError("window.allowed_lateness needs window.seconds, the length of a window, or [count]")
        return self

    @model_validator(mode="after")
    def _counts(self) -> Self:
        if not self.count:
            return self
        if self.count.over not in self.prepare.tables:
            raise ValueError(f"count.over is {self.count.over}; name its file under [prepare.tables]")
        if self.count.into not in self.model.coding().columns:
            raise ValueError(
                f"the formula does not use the counts; set count.into, now {self.count.into}, to its response"
            )
        if self.window.seconds:
            raise ValueError("under [count] each period is a window; take out window.seconds")
        if self.initial_state:
            raise ValueError("[count] cannot start from initial_state, which has no counts; send the earlier events")
        return self

    @property
    def columns(self) -> tuple[str, ...]:
        """All that is read from a message. Under a query, that is every name which may be one of its fields."""
        return tuple(dict.fromkeys([*self._queried, *self.row_columns, *self.records.columns]))

    @property
    def row_columns(self) -> tuple[str, ...]:
        """All that is read from a row, once any query has prepared it. Under [count], such a row is an event."""
        if self.count:
            return tuple(dict.fromkeys([*self.count.columns, *filter(None, [self.window.time_column])]))
        return tuple(dict.fromkeys([*self.model.coding().columns, *self.window.columns]))

    @property
    def _queried(self) -> tuple[str, ...]:
        return query.spellings if (query := self.prepare.query) else ()

    @property
    def learns_by_partition(self) -> bool:
        """Whether each partition keeps a summary of its own. If not, one owner learns from all their windows.

        Rows age, and records are remembered, in their own partition. So those settings always need the first.
        """
        return self.model.entry.partitioned or self.model.forgets or self.has_records

    @property
    def has_records(self) -> bool:
        """Whether the model's rows may be corrected. Counts are, if the method can take a row out."""
        return bool(self.records.id or (self.count and not self.model.cannot_withdraw))

    @property
    def windows_grow(self) -> bool:
        return self.window.rows == "auto" and not self.window.seconds and self.model.windows_may_grow

    @property
    def numeric_columns(self) -> set[str]:
        """Those that the model reads as numbers, and in no other way."""
        if self.count:
            return set()
        coding = self.model.coding()
        numeric = {name for name, as_text in coding.inputs if not as_text}
        text = {name for name, as_text in coding.inputs if as_text}
        return numeric - text - {factor.column for factor in coding.factors.values()} - set(self._queried)

    @property
    def label_columns(self) -> dict[str, tuple[str, ...]]:
        """The others, but for the time, each with its declared levels."""
        labels = set(self.columns) - self.numeric_columns - {self.window.time_column}
        return {name: tuple(self.model.levels.get(name, ())) for name in labels}

    @property
    def scoring_query(self) -> PrepareSpec | None:
        """What prepares a row that is to be scored. Under [count], `prepare.sql` is for events and does not."""
        sql = self.score.sql or (None if self.count else self.prepare.sql)
        return self.prepare.changed(sql=sql) if sql else None

    @property
    def scored_columns(self) -> tuple[str, ...]:
        """What the model reads from a row that it scores."""
        return tuple(
            dict.fromkeys([*self.model.coding().formula.predictor_columns, *filter(None, [self.window.group_by])])
        )

    def kafka_for(self, topic: str) -> KafkaSpec:
        """The settings by which this topic's messages are encoded."""
        own = self.score.schema_file if topic not in self.kafka.topics else None
        return self.kafka.changed(schema_file=own) if own else self.kafka

    @property
    def read_topics(self) -> tuple[str, ...]:
        """The users' topics that workers read, each with a changelog: the inputs, then those that are only scored."""
        return tuple(dict.fromkeys([*self.kafka.topics, *self.score.topics]))

    @property
    def outputs(self) -> tuple[str, ...]:
        """All that workers publish for others to read. `output_topic` gives each one's topic."""
        return (*OUTPUTS, "models", "scores") if self.score.topics else (*OUTPUTS, "models")

    def output_topic(self, output: str) -> str:
        return f"{self.name}.{output}"

    @property
    def deployments_topic(self) -> str:
        """Says which model is in force."""
        return f"{self.name}.deployments"

    @property
    def deployment(self) -> int:
        """How many times `deploy` has replaced the model. It is 0 but for a `DeployedConfig`."""
        return 0

    @property
    def state_prefix(self) -> str:
        """Begins the name of each topic that belongs to one model, and that `deploy` therefore makes anew."""
        return self.name

    @property
    def internal_topics(self) -> dict[str, int]:
        """The topics by which one stage reaches another, with their numbers of partitions."""
        return {self.summaries_topic: self.kafka.summary_partitions} | ({self.events_topic: 1} if self.count else {})

    @property
    def events_topic(self) -> str:
        """Under [count], carries each partition's events to the count stage."""
        return f"{self.state_prefix}.counted-events"

    @property
    def counts_source(self) -> str:
        """Where the rows of [count] are said to come from. The state holds this name, so no deploy changes it."""
        return f"{self.name}.counted-events"

    @property
    def summaries_topic(self) -> str:
        """Carries each partition's summary to the posterior agent."""
        return f"{self.state_prefix}.summaries"

    def changelog_topic(self, source: str) -> str:
        """Backs the table of the agent that reads `source`, partition for partition."""
        own = {self.summaries_topic: "posterior", **({self.events_topic: "counts"} if self.count else {})}
        table = own.get(source, f"windows.{source}")
        return f"{self.state_prefix}.{table}.changelog"


def without_broker(values: Mapping[str, Any]) -> dict[str, Any]:
    """A config's values, with a name and an input topic if it lacks them, as one for files or frames may."""
    kafka = values.get("kafka", {})
    return {"name": "backtest", **values, "kafka": {"topics": ["rows"], **kafka} if isinstance(kafka, dict) else kafka}


def load_config(path: Path, brokers: str | None = None, *, needs_broker: bool = True) -> Config:
    """`brokers`, or else STREAMBMA_BROKERS, takes the place of the file's."""
    try:
        raw = path.read_bytes()
        encoding = "utf-16" if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
        text = re.sub(r"\r\n?", "\n", raw.decode(encoding))
        values = tomllib.loads(text)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise InputError(f"{path}, line {line}: not UTF-8 text; save the file as UTF-8") from error
    except tomllib.TOMLDecodeError as error:
        # The line's start shows a stray or invisible character. Its value is left out, as it may be a secret.
        found = re.search(r"line (\d+)", str(error))
        start = "".join(text.split("\n")[int(found[1]) - 1].partition("=")[:2]) if found else ""
        shown = f"; that line starts {start[:60]!r}" if start else ""
        raise InputError(f"{path} is not valid TOML: {error}{shown}") from error
    config = Config.checked(values if needs_broker else without_broker(values), str(path))
    kafka = config.kafka.changed(
        other_schema_files=[path.parent / file for file in config.kafka.other_schema_files],
        **{name: path.parent / file for name, file in config.kafka if isinstance(file, Path)},
    )
    place, addresses = (_BROKERS, os.environ.get(_BROKERS) or None) if brokers is None else ("--brokers", brokers)
    if addresses is not None:
        kafka = KafkaSpec.checked(kafka.model_dump() | {"brokers": addresses}, place)
    if config.score.schema_file:
        config = config.changed(score=config.score.changed(schema_file=path.parent / config.score.schema_file))
    tables = {name: path.parent / file for name, file in config.prepare.tables.items()}
    config = config.changed(prepare=config.prepare.changed(tables=tables))
    return config.changed(kafka=kafka, initial_state=config.initial_state and path.parent / config.initial_state)
