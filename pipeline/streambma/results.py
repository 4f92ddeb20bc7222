"""What streambma reports. `schemas/` documents each field; the JSON and Avro messages have the same ones."""

from dataclasses import asdict, dataclass, field
from typing import Any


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
class Model:
    terms: list[str]
    probability: float


@dataclass(frozen=True, kw_only=True)
class Caveat:
    kind: str
    terms: list[str]
    message: str


@dataclass(frozen=True, kw_only=True)
class Position:
    topic: str
    partition: int
    offset: int


@dataclass(frozen=True, kw_only=True)
class Posterior:
    """The model-averaged posterior after `n` rows."""

    version: int = 1
    id: str = ""
    pipeline: str = ""
    n: int
    rejected: int
    windows: int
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
    stability: float | None = None
    caveats: list[Caveat] = field(default_factory=list)
    positions: list[Position] = field(default_factory=list)

    @property
    def inclusion_probabilities(self) -> dict[str, float]:
        """Each term's posterior probability of being in the model."""
        terms: dict[str, float] = {}
        for coefficient in self.coefficients[1:]:
            terms[coefficient.term] = max(coefficient.pip, terms.get(coefficient.term, 0.0))
        return terms

    def to_dict(self) -> dict[str, Any]:
        """The record that `--json` prints."""
        return asdict(self)


@dataclass(frozen=True, kw_only=True)
class Alert:
    version: int = 1
    id: str = ""
    pipeline: str = ""
    update_id: str = ""
    n: int
    kind: str
    severity: str
    terms: list[str]
    message: str
    evidence: dict[str, float]


@dataclass(frozen=True, kw_only=True)
class Rejection:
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
