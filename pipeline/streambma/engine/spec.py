"""A model's settings: the config's [model] table, `fit`'s flags and `OnlineBMA`'s arguments."""

from functools import lru_cache
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from streambma.engine.methods.nig import NIG_PRIORS, NigSettings
from streambma.engine.methods.settings import Positive, SelectionSettings
from streambma.engine.methods.smc import SmcSettings, needs_smc, smc_problem
from streambma.features.cells import to_label
from streambma.features.coding import Coding
from streambma.features.formula import has_dot, parse_formula
from streambma.inference.families import LINKS

DEFAULT_WINDOW_ROWS = 500
DEFAULT_KEEP_ROWS = 10_000

_GLM_METHODS = ("adaptive", "offline", "online1", "online2", "changing")


class ModelSpec(SelectionSettings, NigSettings, SmcSettings):
    formula: str
    family: Literal["gaussian", "binomial", "poisson", "gamma"] = "gaussian"
    link: str | None = None
    method: Literal["auto", "adaptive", "nig", "offline", "online1", "online2", "changing", "smc"] = "auto"
    prior: str = "bic"
    prior_sd: Positive = 2.5
    quasi: bool = False
    weights: str | None = None
    keep_rows: Annotated[int, Field(ge=0)] = DEFAULT_KEEP_ROWS
    forgetting: Annotated[float, Field(gt=0, le=1)] = 1.0
    rolling_windows: Annotated[int, Field(ge=1)] | None = None
    screening_metric: Literal["predictions", "coefficients", "inclusion"] = "predictions"
    screening_threshold: Annotated[float, Field(ge=0)] = 0.02
    screening_windows: Annotated[int, Field(ge=1)] = 10
    sure_screening: Annotated[int, Field(ge=1)] | None = None
    pool_size: Annotated[int, Field(ge=1)] = 8192
    credible_level: Annotated[float, Field(ge=0.5, le=0.9999)] = 0.95
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    levels: dict[str, tuple[str, ...]] = Field(default_factory=dict)
    open_factors: tuple[str, ...] = ()

    @field_validator("levels", mode="before")
    @classmethod
    def _as_labels(cls, levels: Any) -> Any:
        if not isinstance(levels, dict):
            return levels
        labels = {}
        for column, values in levels.items():
            names = [to_label(value) for value in values] if isinstance(values, list | tuple) else [None]
            if not all(names) or len(set(names)) < len(names):
                raise ValueError(f"the levels of {column} must be a list of distinct, non-empty labels")
            labels[column] = names
        return labels

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.link is not None and self.link not in LINKS[self.family]:
            raise ValueError(f"family {self.family} takes link {' or '.join(LINKS[self.family])}, not {self.link!r}")
        if has_dot(self.formula):
            parse_formula(self.formula, ())
        else:
            self.coding()
        method = self.chosen_method
        if problem := smc_problem(self, self.formula, self.family, method):
            raise ValueError(problem)
        if method == "nig" and self.family != "gaussian":
            raise ValueError(f"method nig needs family gaussian; for {self.family} use adaptive")
        priors = ("bic", "flat", *(NIG_PRIORS if method == "nig" else ("normal",)))
        if self.prior not in priors:
            raise ValueError(f"method {method} takes prior {', '.join(priors)}; not {self.prior!r}")
        if self.quasi and self.family not in ("poisson", "binomial"):
            raise ValueError("quasi is for counts: family poisson, or binomial with cbind(successes, failures)")
        if (self.forgetting < 1 or self.rolling_windows) and method not in ("nig", "adaptive"):
            raise ValueError(f"forgetting and rolling_windows need method nig or adaptive, not {method}")
        if self.stepwise and method in ("online1", "online2"):
            raise ValueError(f"method {method} averages over a pool; for stepwise use offline or adaptive")
        return self

    @property
    def chosen_link(self) -> str:
        return self.link or next(iter(LINKS[self.family]))

    @property
    def chosen_method(self) -> str:
        if self.method == "auto" and needs_smc(self.formula):
            return "smc"
        # A Gaussian log-likelihood is quadratic, so each of these methods is exact, and is `nig`.
        if self.family == "gaussian" and self.method in ("auto", *_GLM_METHODS):
            return "nig"
        return "adaptive" if self.method == "auto" else self.method

    @property
    def outcomes(self) -> tuple[str, ...]:
        """The levels of a text response: the baseline, then the event."""
        response = self.coding().outcomes
        return response.declared if response else ()

    def coding(self) -> Coding:
        return _coding(self.formula, self.family, tuple(self.levels.items()), self.open_factors, self.weights)

    def conflict(self, stored: "ModelSpec") -> str | None:
        """Why a state built under `stored` cannot be used under these settings, if it cannot.

        Priors, search settings, `keep_rows` and the predictors' declared levels may all change.
        """
        ours, theirs = self._identity(), stored._identity()
        for key, value in ours.items():
            if theirs.get(key) != value:
                return f"its {key} is {theirs.get(key)!r}, not {value!r}"
        # A response that has shown one outcome only has no event yet, and agrees with any.
        events = {outcome for spec in (self, stored) for outcome in spec.outcomes[1:]}
        return f"its event is {stored.outcomes[1]!r}, not {self.outcomes[1]!r}" if len(events) > 1 else None

    def _identity(self) -> dict[str, object]:
        coding = self.coding()
        return {
            "formula": str(coding.formula),
            "family": self.family,
            "link": self.chosen_link,
            "method": self.chosen_method,
            "weights column": self.weights,
            "rolling_windows": self.rolling_windows,
            "list of factors": [factor.column for factor in coding.factors.values()],
            "baseline outcome": self.outcomes[0] if self.outcomes else None,
        }


@lru_cache(maxsize=8)
def _coding(
    formula: str,
    family: str,
    levels: tuple[tuple[str, tuple[str, ...]], ...],
    open_factors: tuple[str, ...],
    weights: str | None,
) -> Coding:
    return Coding(parse_formula(formula), family, dict(levels), open_factors, weights)
