"""Read and score a request to /predict. A fault in one row gives that row a reason; any other is refused."""

import json
import math
from collections.abc import Callable, Mapping, Sequence
from http import HTTPStatus

from streambma.analysis.predictor import require_time
from streambma.codecs.json import JsonCodec
from streambma.codecs.spec import InputSpec
from streambma.config.pipeline import Config
from streambma.config.score import MOST_EXPLAINED
from streambma.errors import InputError
from streambma.serving.messages import MessageScorer
from streambma.serving.models import ModelSet
from streambma.serving.scoring import Answers, Question
from streambma.stream.batch import Batch
from streambma.values.scalars import show

_SHAPE = 'the body must be a JSON list of rows, such as [{"age": 30, "sex": "f"}]'
_JSON = InputSpec(topics=("requests",), format="json")


class _RowByRow(JsonCodec):
    def decode_many(self, messages: Sequence[bytes], names: Sequence[str]) -> None:
        """The decoder of whole fetches has a fixed cost for each column, which would double the time for one row."""


class Refusal(Exception):
    def __init__(self, status: HTTPStatus, reason: str) -> None:
        super().__init__(reason)
        self.status = status


def question_of(parameters: Mapping[str, str]) -> Question:
    def number(name: str) -> float:
        try:
            return float(parameters[name])
        except ValueError:
            return math.nan

    rules: dict[str, tuple[str, Callable[[float], bool]]] = {
        "level": ("a number between 0 and 1", lambda value: 0 < value < 1),
        "time": ("a number that is at least 0", lambda value: 0 <= value < math.inf),
        "explain": (f"a whole number from 0 to {MOST_EXPLAINED}", lambda value: value in range(MOST_EXPLAINED + 1)),
    }
    for name in parameters:
        if name not in rules:
            raise Refusal(HTTPStatus.BAD_REQUEST, f"unknown parameter {show(name)}; there are {', '.join(rules)}")
        if not rules[name][1](number(name)):
            raise Refusal(HTTPStatus.BAD_REQUEST, f"{name} must be {rules[name][0]}; got {show(parameters[name])}")
    given = {name: number(name) for name in parameters}
    return Question(given.get("level"), given.get("time"), int(given.get("explain", 0)))


def rows_of(body: bytes, most: int) -> list[bytes]:
    """Each row as a message of its own, so that it is read exactly as a worker reads JSON."""
    try:
        rows = json.loads(body)
        if not isinstance(rows, list) or (rows and not any(isinstance(row, dict) for row in rows)):
            raise Refusal(HTTPStatus.BAD_REQUEST, _SHAPE)
        if len(rows) > most:
            remedy = "send fewer at once, or raise --max-rows"
            raise Refusal(HTTPStatus.REQUEST_ENTITY_TOO_LARGE, f"the body has more than {most:,} rows; {remedy}")
        return [json.dumps(row).encode() for row in rows]
    except RecursionError:
        raise Refusal(HTTPStatus.BAD_REQUEST, f"the JSON is nested too deep; {_SHAPE}") from None
    except ValueError as error:
        raise Refusal(HTTPStatus.BAD_REQUEST, f"not valid JSON: {error}; {_SHAPE}") from None


class RequestScorer:
    """`config` gives the query, and the time for a survival model if the request has none."""

    def __init__(self, config: Config | None = None) -> None:
        self._scorer, self._time = MessageScorer(config), config.score.time if config else None

    def score(self, models: ModelSet, rows: list[bytes], question: Question) -> Answers:
        model = next(iter(models.by_key.values()))
        family = model.layout.coding.family
        if family.timed and question.time is None:
            question = question._replace(time=self._time)
        try:
            require_time(family, question.time)
        except InputError as error:
            raise Refusal(HTTPStatus.BAD_REQUEST, f"{error}; that is the parameter in /predict?time=365") from None
        if not rows:
            return Answers(0, [], {})
        (block,) = _RowByRow(_JSON, "requests", model.spec.levels).decode(rows, self._scorer.fields(models))
        return self._scorer.score(models, Batch(block.columns, block.faults), question)
