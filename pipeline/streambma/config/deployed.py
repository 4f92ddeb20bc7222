"""The config of a pipeline whose model `deploy` has put in place, and the settings that a deployment carries."""

import json
from collections.abc import Mapping
from typing import Any

from streambma.config.pipeline import Config

# The keys of [kafka] that stay each process's own: how it reaches the cluster, and how long it waits.
_LOCAL = frozenset(
    {"brokers", "replicas", "compression", "client", "schema_registry", "on_lost_rows"}
    | {"security_protocol", "sasl_mechanism", "oauth_token_url", "oauth_scope", "oauth_extensions"}
    | {"ca_file", "cert_file", "key_file"}
    | {"broker_timeout", "session_timeout", "stall_timeout", "checkpoint_interval"}
)
# A build's name, which also begins the names of its topics: the deployment's number, and five random digits.
BUILD_PATTERN = r"deploy-\d+-[0-9a-f]{5}"


class DeployedConfig(Config):
    """It keeps its state in topics of its own, and publishes to the same outputs as every other deployment."""

    build: str

    @property
    def deployment(self) -> int:
        return number_of(self.build)

    @property
    def state_prefix(self) -> str:
        return f"{self.name}.{self.build}"


def number_of(build: str) -> int:
    return int(build.split("-")[1]) if build else 0


def shared_settings(config: Config) -> dict[str, Any]:
    """What all workers of a deployment have in common, as JSON values. Paths are absolute, and there is no secret."""
    values = config.model_dump(exclude={"name", "build", "files"}, exclude_defaults=True)
    values["kafka"] = {key: value for key, value in values["kafka"].items() if key not in _LOCAL}
    return dict(json.loads(json.dumps(values, default=lambda path: str(path.resolve()))))


def with_settings(local: Config, settings: Mapping[str, Any], build: str) -> Config:
    """A config with these shared settings, and the rest from `local`. The build is "" before the first `deploy`.

    A build's checkpoints already count its `initial_state`, so no worker needs that file.
    """
    kafka = local.kafka.model_dump(include=set(_LOCAL)) | settings["kafka"]
    values = {**settings, "name": local.name, "kafka": kafka}
    place = f"the settings of the pipeline {local.name}"
    if not build:
        return Config.checked(values, place)
    return DeployedConfig.checked(values | {"initial_state": None, "build": build}, place)
