"""The models of a running pipeline, for `serve`."""

from http import HTTPStatus

from streambma.config.pipeline import Config
from streambma.errors import BrokerError, InputError
from streambma.kafka.deployments import in_force
from streambma.kafka.models import ModelFollower
from streambma.kafka.topics import Topics
from streambma.serving.models import ModelSet
from streambma.serving.requests import Refusal, RequestScorer

# The server starts without its models if they take longer than this to read.
_START_SECONDS = 10.0


class PipelineSource:
    def __init__(self, config: Config) -> None:
        self._file = config
        # This raises at once if Kafka cannot be reached, or refuses the login.
        self._configure()
        exists = config.output_topic("models") in Topics(config).partition_counts()
        self._follower = ModelFollower(config)
        self._follower.caught_up.wait(_START_SECONDS * exists)

    @property
    def models(self) -> ModelSet:
        return self._follower.current

    @property
    def checked_at(self) -> float:
        return self._follower.read_at

    def scorer(self) -> tuple[ModelSet, RequestScorer]:
        """After a `deploy`, rows are prepared by the query and tables of the new deployment."""
        models = self.models
        try:
            if models.deployment > self._config.deployment:
                self._configure()
        except (BrokerError, InputError) as error:
            raise Refusal(HTTPStatus.SERVICE_UNAVAILABLE, f"the new deployment cannot be served: {error}") from error
        if models.by_key and models.query != self._config.prepare.sql:
            reason = "the published model has learned from another prepare.sql than the server's config has"
            raise Refusal(HTTPStatus.SERVICE_UNAVAILABLE, reason)
        return models, self._scorer

    def _configure(self) -> None:
        config = in_force(self._file)
        self._scorer, self._config = RequestScorer(config), config
