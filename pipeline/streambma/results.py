"""What streambma reports. `schemas/` documents each field; the JSON and Avro messages have the same ones."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from importlib import import_module
from itertools import takewhile
from typing import TYPE_CHECKING, Any


@dataclass(frozen=True, kw_only=True)
class Coefficient:
    name: str
    term: str
    pip: float
    mean: float
    sd: float
    lower: float
    upper: float
    status: str


@dataclass(frozen=True, kw_only=True)
class Parameter:
    name: str
    mean: float
    sd: float
    lower: float
    upper: float


@dataclass(frozen=True, kw_only=True)
class Model:
    terms: list[str]
    probability: float
    log_evidence: float | None
    bayes_factor: float | None
    r_squared: float | None


@dataclass(frozen=True, kw_only=True)
class TermEvidence:
    term: str
    pip: float
    prior: float
    bayes_factor: float
    strength: str


@dataclass(frozen=True, kw_only=True)
class Importance:
    term: str
    share: float


@dataclass(frozen=True, kw_only=True)
class Effect:
    name: str
    mean: float
    lower: float
    upper: float


@dataclass(frozen=True, kw_only=True)
class Smooth:
    term: str
    grid: list[float]
    mean: list[float]
    lower: list[float]
    upper: list[float]


@dataclass(frozen=True, kw_only=True)
class CurveShape:
    term: str
    no_effect: float
    line: float
    curve: float


@dataclass(frozen=True, kw_only=True)
class VarianceComponent:
    term: str
    name: str
    mean: float
    sd: float
    lower: float
    upper: float


@dataclass(frozen=True, kw_only=True)
class GroupEffect:
    term: str
    group: str
    name: str
    mean: float
    sd: float
    lower: float
    upper: float


@dataclass(frozen=True, kw_only=True)
class Validation:
    name: str
    n: int
    online_mean: float
    online_sd: float
    batch_mean: float
    batch_sd: float


@dataclass(frozen=True, kw_only=True)
class Caveat:
    kind: str
    terms: list[str]
    message: str


@dataclass(frozen=True, kw_only=True)
class Change:
    term: str
    name: str
    rows: int
    time: int | None
    probability: float
    before: float
    after: float


@dataclass(frozen=True, kw_only=True)
class Residuals:
    term: str | None
    value: list[float]
    rows: list[float]
    observed: list[float]
    expected: list[float]
    sd: list[float]


@dataclass(frozen=True, kw_only=True)
class RejectionCount:
    column: str
    cause: str
    rows: int


@dataclass(frozen=True, kw_only=True)
class ColumnLabel:
    column: str
    name: str | None
    unit: str | None
    levels: dict[str, str]


@dataclass(frozen=True, kw_only=True)
class Position:
    topic: str
    partition: int
    offset: int


@dataclass(frozen=True, kw_only=True)
class Update:
    """The model-averaged posterior after `n` rows."""

    version: int = 1
    id: str = ""
    pipeline: str = ""
    key: str | None = None
    n: int
    effective_n: float
    rejected: int
    late: int = 0
    windows: int
    window_start: int | None = None
    window_end: int | None = None
    provisional: bool = False
    formula: str
    family: str
    link: str
    event: str | None
    method: str
    prior: str
    model_prior: str
    search: str = "none"
    credible_level: float
    coefficients: list[Coefficient] = field(default_factory=list)
    models: list[Model] = field(default_factory=list)
    median_model: list[str] = field(default_factory=list)
    evidence: list[TermEvidence] = field(default_factory=list)
    smooths: list[Smooth] = field(default_factory=list)
    variance_components: list[VarianceComponent] = field(default_factory=list)
    group_effects: list[GroupEffect] = field(default_factory=list)
    validation: list[Validation] = field(default_factory=list)
    stability: float | None = None
    scores: dict[str, float] = field(default_factory=dict)
    diagnostics: dict[str, float] = field(default_factory=dict)
    caveats: list[Caveat] = field(default_factory=list)
    positions: list[Position] = field(default_factory=list)
    parameters: list[Parameter] = field(default_factory=list)
    rejections: list[RejectionCount] = field(default_factory=list)
    scored_rows: int = 0
    running_scores: dict[str, float] = field(default_factory=dict)
    running_scored_rows: int = 0
    baselines: dict[str, str] = field(default_factory=dict)
    steps: dict[str, float] = field(default_factory=dict)
    outcomes: list[str] = field(default_factory=list)
    curves: list[CurveShape] = field(default_factory=list)
    repeats: int = 0
    corrections: int = 0
    withdrawals: int = 0
    observed: float | None = None
    expected: float | None = None
    expected_upper: float | None = None
    time: int | None = None
    changes: list[Change] = field(default_factory=list)
    importance: list[Importance] = field(default_factory=list)
    unselected: list[Effect] = field(default_factory=list)
    marginal_effects: list[Effect] = field(default_factory=list)
    deployment: int = 0
    filtered: int = 0
    labels: list[ColumnLabel] = field(default_factory=list)
    residuals: list[Residuals] = field(default_factory=list)
    redriven: int = 0

    @property
    def inclusion_probabilities(self) -> dict[str, float]:
        """Each term's posterior probability of being in the model."""
        terms: dict[str, float] = {}
        for coefficient in self.coefficients[intercepts(self.coefficients) :]:
            terms[coefficient.term] = max(coefficient.pip, terms.get(coefficient.term, 0.0))
        return terms

    def to_dict(self) -> dict[str, Any]:
        """The record that `--json` prints."""
        return record_of(self)


@dataclass(frozen=True, kw_only=True)
class Alert:
    version: int = 1
    id: str = ""
    pipeline: str = ""
    key: str | None = None
    update_id: str = ""
    n: int
    kind: str
    severity: str
    terms: list[str]
    message: str
    evidence: dict[str, float]
    time: int | None = None

    @classmethod
    def of(cls, n: int, kind: str, severity: str, terms: list[str], message: str, /, **evidence: float) -> "Alert":
        figures = {name: float(value) for name, value in evidence.items()}
        return cls(n=n, kind=kind, severity=severity, terms=terms, message=message, evidence=figures)


@dataclass(frozen=True, kw_only=True)
class Rejection:
    """A row that could not be used, and the message that it came from."""

    version: int = 1
    id: str
    pipeline: str
    topic: str
    partition: int
    offset: int
    reason: str
    key: bytes | None
    value: bytes | None
    truncated: bool
    row: int | None = None


def message_id(*parts: object) -> str:
    """An id that depends on these parts alone, so that a message which is published again has the same one."""
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:32]


def intercepts(coefficients: Sequence[Coefficient] | Sequence[Mapping[str, Any]]) -> int:
    """How many of an update's coefficients are intercepts. They come first; a multinomial model has one an outcome."""
    names = (row.name if isinstance(row, Coefficient) else row["name"] for row in coefficients)
    return max(sum(1 for _ in takewhile(lambda name: name.startswith("Intercept ("), names)), 1)


def rows_read(used: int, rejected: int, repeats: int, corrections: int, withdrawals: int) -> int:
    """A count that rises with every row read. A row taken out lowers `used` by one, and so is added twice here."""
    return used + rejected + repeats + 2 * (corrections + withdrawals)


def progress_of(update: Mapping[str, Any]) -> int:
    """A number that rises with each of one model's updates."""
    counts = (update.get(name, 0) for name in ("n", "rejected", "repeats", "corrections", "withdrawals"))
    return rows_read(*counts) + int(update.get("filtered", 0) + 2 * update.get("redriven", 0))


def order_of(update: Mapping[str, Any]) -> tuple[int, int]:
    """By this, one key's updates can be put in order. A later deployment may have read fewer rows."""
    return update.get("deployment", 0), progress_of(update)


def record_of(message: Any) -> dict[str, Any]:
    """A message as plain dicts and lists. `dataclasses.asdict` takes ten times as long, copying every number."""
    record = dict(vars(message))
    for name, value in record.items():
        if isinstance(value, list):
            nested = value and hasattr(value[0], "__dataclass_fields__")
            record[name] = [record_of(item) for item in value] if nested else list(value)
        elif isinstance(value, dict):
            record[name] = dict(value)
    return record


def _moved(name: str) -> Any:
    """The first release had `Posterior` in this module, and its pickles look for it here."""
    if name != "Posterior":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return import_module("streambma.posterior").Posterior


# Hidden from type checkers, which would otherwise accept any name from this module.
if not TYPE_CHECKING:
    __getattr__ = _moved
