"""A model's settings: the config's [model] table, `fit`'s flags and `OnlineBMA`'s arguments."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from streambma.features.cells import to_label
from streambma.features.coding import Coding
from streambma.features.formula import has_dot, parse_formula
from streambma.inference.families import LINKS
from streambma.settings import Settings

DEFAULT_WINDOW_ROWS = 500


class ModelSpec(Settings):
    formula: str
    family: Literal["gaussian", "binomial", "poisson"] = "gaussian"
    link: str | None = None
    method: Literal["auto", "adaptive", "nig"] = "auto"
    prior: Literal["bic"] = "bic"
    model_prior: Literal["uniform", "beta-binomial"] = "uniform"
    keep_rows: Annotated[int, Field(ge=0)] = 3000
    enumerate_up_to: Annotated[int, Field(ge=0, le=20)] = 16
    mc3_steps: Annotated[int, Field(ge=100, le=10_000_000)] | None = None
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
            raise ValueError(
                f"family {self.family} takes link {' or '.join(LINKS[self.family])}, not {self.link!r}"
            )
        if self.method == "nig" and self.family != "gaussian":
            raise ValueError(f"method nig needs family gaussian; for {self.family} use adaptive")
        if has_dot(self.formula):
            parse_formula(self.formula, ())
        else:
            self.coding()
        return self

    @property
    def chosen_link(self) -> str:
        return self.link or next(iter(LINKS[self.family]))

    @property
    def chosen_method(self) -> str:
        # A Gaussian log-likelihood is quadratic already, so `adaptive` has no rows to keep and is `nig`.
        if self.method in ("auto", "adaptive"):
            return "nig" if self.family == "gaussian" else "adaptive"
        return self.method

    def coding(self) -> Coding:
        return Coding(parse_formula(self.formula), self.family, self.levels, self.open_factors)

    def conflict(self, stored: "ModelSpec") -> str | None:
        """Why a state built under `stored` cannot be used under these settings, if it cannot.

        Priors, search settings, `keep_rows` and the predictors' declared levels may all change.
        """
        ours, theirs = self._identity(), stored._identity()
        for key, value in ours.items():
            if theirs[key] != value:
                return f"its {key} is {theirs[key]!r}, not {value!r}"
        # A response that has shown one outcome only has no event yet, and agrees with any.
        events = {outcome for spec in (self, stored) for outcome in spec.outcomes[1:]}
        return f"its event is {stored.outcomes[1]!r}, not {self.outcomes[1]!r}" if len(events) > 1 else None

    @property
    def outcomes(self) -> tuple[str, ...]:
        """The levels of a text response: the baseline, then the event."""
        response = self.coding().outcomes
        return response.declared if response else ()

    def _identity(self) -> dict[str, object]:
        coding = self.coding()
        return {
            "formula": str(coding.formula),
            "family": self.family,
            "link": self.chosen_link,
            "method": self.chosen_method,
            "list of factors": [factor.column for factor in coding.factors.values()],
            "baseline outcome": self.outcomes[0] if self.outcomes else None,
        }
