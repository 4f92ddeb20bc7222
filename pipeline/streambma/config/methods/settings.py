"""The settings that all methods share."""

from contextlib import suppress
from functools import lru_cache
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, ValidationInfo, field_validator, model_validator

from streambma.data.coding import MAX_CUT_POINTS, Coding
from streambma.families import FAMILIES, family_class
from streambma.families.base import Family
from streambma.formula.parsing import parse_formula
from streambma.settings import ColumnKey, Settings, one_of
from streambma.values.cells import to_label
from streambma.values.dates import check_date_format
from streambma.values.frames import FrameReader

DEFAULT_KEEP_ROWS = 10_000
Positive = Annotated[float, Field(gt=0)]
# Products of a few such values still fit in a float.
Magnitude = Annotated[float, Field(ge=1e-30, le=1e30)]
Limit = Annotated[float, Field(allow_inf_nan=True)]
GapRule = Literal["reject", "impute", "indicator"]
# The settings that say how a row is read.
_READING: tuple[str, ...] = (
    "formula",
    "levels",
    "open_factors",
    "weights",
    "proportions",
    "missing_codes",
    "date_format",
    "missing",
)
_READING += ("cut_points", "cluster", "sampling_weights", "robust", "ranges")


class SelectionSettings(Settings):
    """The settings that say which models are considered, their prior probabilities, and how they are searched."""

    model_prior: Literal["uniform", "beta-binomial"] = "uniform"
    """The prior over models: `uniform`, or `beta-binomial`, which guards against chance findings among many terms."""
    beta_binomial: tuple[Positive, Positive] = (1.0, 1.0)
    """The parameters a and b of the beta-binomial prior."""
    term_priors: dict[str, Annotated[float, Field(gt=0, lt=1)]] = Field(default_factory=dict)
    """Prior inclusion probabilities for single terms, as in `{ sex = 0.1 }`. The other terms have 0.5."""
    max_terms: Annotated[int, Field(ge=0)] | None = None
    """The most terms in a model, not counting forced ones."""
    forced: tuple[str, ...] = ()
    """Terms that are in every model."""
    heredity: bool = False
    """Whether a model with an interaction must also have those of its lower-order terms that are in the formula."""
    imaginary_data: dict[str, tuple[bool | float | str, ...]] = Field(default_factory=dict)
    """Rows that an expert finds plausible, from which the prior over models is derived. Give a table of columns or, in
    Python, a frame."""
    occam_window: Annotated[float, Field(gt=1)] | None = None
    """Average only the models whose odds against the best are below this, such as 20."""
    occam_strict: bool = False
    """Also drop each model that has a more probable submodel."""
    stepwise: Literal["forward", "backward", "both"] | None = None
    """Pick one model as R's `step` does, for comparison: `forward`, `backward` or `both`."""
    enumerate_up_to: Annotated[int, Field(ge=0, le=20)] = 16
    """With up to this many terms (at most 20), every model is scored. With more, MC3 searches them."""
    mc3_steps: Annotated[int, Field(ge=100, le=10_000_000)] | None = None
    """The steps of MC3, shared by two chains, each with a tenth more as burn-in. The default is 1,000 a term and at
    least 20,000, but fewer beyond 400 columns."""

    @field_validator("imaginary_data", mode="before")
    @classmethod
    def _as_columns(cls, data: Any) -> Any:
        if isinstance(data, dict) and all(isinstance(cells, list | tuple) for cells in data.values()):
            return data
        frame = FrameReader(data)
        columns = frame.columns({name: name for name in frame.names})
        return {name: cells if isinstance(cells, list) else cells.to_pylist() for name, cells in columns.items()}

    @model_validator(mode="after")
    def _selection_is_consistent(self) -> Self:
        if self.model_prior == "uniform" and self.beta_binomial != (1.0, 1.0):
            raise ValueError('beta_binomial needs model_prior = "beta-binomial"')
        if self.model_prior == "beta-binomial" and self.term_priors:
            raise ValueError("term_priors and a beta-binomial prior each set the terms' probabilities; give one")
        if self.occam_strict and not self.occam_window:
            raise ValueError("occam_strict needs occam_window, such as 20")
        if len({len(values) for values in self.imaginary_data.values()}) > 1:
            raise ValueError("the columns of imaginary_data differ in length")
        return self


class Label(Settings):
    """How a column is called on the pages. A text by itself is the `name`."""

    name: str | None = None
    unit: str | None = None
    levels: dict[str, str] = Field(default_factory=dict)

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, value: Any) -> Any:
        return {"name": value} if isinstance(value, str) else value


class CommonSettings(SelectionSettings):
    formula: str
    """The response and the candidate terms, in R's notation."""
    family: Annotated[str, one_of(FAMILIES)] = "gaussian"
    """The response's distribution: `gaussian`, `binomial`, `poisson`, `negative-binomial`, `gamma`, `ordinal`,
    `multinomial` or `survival`."""
    link: str | None = None
    """For binomial, `logit` (the default), `probit` or `cloglog`; for ordinal, the first two. Multinomial has `logit`,
    Gaussian has `identity`, and the other families have `log`."""
    prior: str = "bic"
    """The prior on the coefficients: `bic`, `flat`, `normal`, `g` or `hyper-g`. A Gaussian response takes `conjugate`,
    `ridge`, `lasso` and `ssvs` in place of `normal`."""
    prior_sd: Positive = 2.5
    """Under prior `normal`, the sd of the effect of two sds of a column, or of one step of a 0/1 column."""
    g: Magnitude | Literal["aic", "bic"] | None = None
    """Under prior `g`, a number; by default the effective sample size. For a Gaussian response, `aic` or `bic`
    calibrates it to that criterion."""
    hyper_g: Annotated[float, Field(gt=2, le=4)] = 3.0
    """The parameter a of prior `hyper-g`: above 2, and at most 4."""
    quasi: bool = False
    """Allow for overdispersed counts by quasi-likelihood."""
    weights: str | None = None
    """A column of positive case weights. A row counts as that many identical rows."""
    sampling_weights: str | None = None
    """A column of survey weights. A row stands for that many that were not sampled."""
    cluster: ColumnKey | None = None
    """The column, or the list of columns, that names each row's cluster. Rows of one cluster may be dependent."""
    robust: bool = False
    """Use robust (sandwich) variances, which allow the response to vary more in some rows than in others. `cluster` and
    `sampling_weights` do so already."""
    missing: GapRule | dict[str, GapRule] = "reject"
    """What to do with a row that lacks a predictor: `reject` it, `impute` the value from the row's other predictors, or
    keep it with only an `indicator` of the gap, which biases the effects that the column confounds. A table gives the
    choice for each named column."""
    cut_points: (
        Annotated[tuple[Annotated[float, Field(ge=0, le=1e30)], ...], Field(max_length=MAX_CUT_POINTS)] | None
    ) = None
    """The times at which a survival model's baseline hazard may change. `fit`, `init` and Python take them from the
    data."""
    time_resolution: Annotated[float, Field(ge=0, le=1e30)] | None = None
    """The unit to which a survival model's times are rounded, or 0 if they are exact. `fit`, `init` and Python take it
    from the data; in a config that lacks it, it is 0."""
    chains: Annotated[int, Field(ge=2, le=64)] = 4
    """The number of chains of a Gaussian prior's sampler."""
    draws: Annotated[int, Field(ge=100, le=1_000_000)] = 1000
    """The draws kept from each chain. A quarter as many, and at least 100, come before them as burn-in."""
    proportions: bool = False
    """Whether the binomial response is a proportion, with its trials in `weights`. It is set for you once a value
    between 0 and 1 is seen."""
    keep_rows: Annotated[int, Field(ge=0)] = DEFAULT_KEEP_ROWS
    """The most rows that method `adaptive` stores. With 0 it stores none once a window has closed."""
    forgetting: Annotated[float, Field(gt=0, le=1)] | Literal["auto"] = 1.0
    """Each window multiplies the weights of all earlier rows by this. `auto` follows changing effects with nothing to
    tune."""
    dependence: Literal["none", "serial"] = "none"
    """`serial` allows for neighbouring rows being alike, as they are in telemetry."""
    rolling_windows: Annotated[int, Field(ge=1)] | None = None
    """Only this many of the latest windows count."""
    half_life: Annotated[float, Field(ge=0.001)] | None = None
    """The seconds in which a row's weight halves, on all partitions alike."""
    credible_level: Annotated[float, Field(ge=0.5, le=0.9999)] = 0.95
    """The probability of each interval."""
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    """With the row count, it fixes every random draw, so that a replay repeats itself."""
    levels: dict[str, tuple[str, ...]] = Field(default_factory=dict)
    """For each factor, its levels, with the baseline first. A row with another level is rejected."""
    labels: dict[str, Label] = Field(default_factory=dict)
    """Readable names for the pages and the terminal, by column: a text, or a table with any of `name`, `unit` and
    `levels`, as in `{ age = { name = "driver's age", unit = "years" }, sex = { levels = { f = "women" } } }`."""
    open_factors: tuple[str, ...] = ()
    """Factors that take any level, whenever it first appears."""
    missing_codes: dict[str, tuple[int | float | str, ...]] = Field(default_factory=dict)
    """Values that stand for unknown, as in `{ age = [999] }`. A change holds for the rows to come."""
    ranges: dict[str, tuple[Limit, Limit]] = Field(default_factory=dict)
    """The lowest and highest valid value of numeric columns, as in `{ age = [0, 120], dose = [0, inf] }`. A row outside
    them is rejected. A change holds for the rows to come."""
    outliers: Literal["warn", "reject", "keep"] = "warn"
    """What to do with an extreme value: `warn` learns it and says so, `reject` rejects its row, and `keep` does not
    look for any. `init` writes `reject`. A change holds for the rows to come."""
    date_format: Annotated[str, AfterValidator(check_date_format)] | None = None
    """How dates are written: `dmy`, `mdy`, `ymd`, or a pattern such as `%d-%b-%y`. For numbers, give `epoch-s`,
    `epoch-ms`, `epoch-us`, `epoch-ns` or `excel`."""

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

    @field_validator("ranges", mode="wrap")
    @classmethod
    def _as_limits(cls, value: Any, check: Any) -> Any:
        with suppress(ValueError):
            ranges = check(value)
            if all(low <= high for low, high in ranges.values()):
                return ranges
        raise ValueError(f"give each column's lowest and highest value, as in {{ age = [0, 120] }}; got {value!r:.60}")

    @field_validator("g", "missing", "forgetting", mode="wrap")
    @classmethod
    def _one_message(cls, value: Any, check: Any, about: ValidationInfo) -> Any:
        try:
            return check(value)
        except ValueError:
            forms = 'a positive number, "aic" or "bic"'
            if about.field_name == "missing":
                forms = '"reject", "impute" or "indicator", or one for each named column, as in { age = "impute" }'
            if about.field_name == "forgetting":
                forms = 'a number above 0 and at most 1, or "auto"'
            raise ValueError(f"give {forms}; got {value!r:.60}") from None

    @model_validator(mode="after")
    def _times_are_consistent(self) -> Self:
        if self.time_resolution and not family_class(self.family).timed:
            raise ValueError("time_resolution is for family survival")
        if 0 in (self.cut_points or ()) and not self.time_resolution:
            raise ValueError("a cut point at 0 is for times that are rounded down; give their unit as time_resolution")
        return self

    @property
    def decay(self) -> float:
        """What each window multiplies the earlier rows' weights by. Under "auto" the summary forgets nothing."""
        return 1.0 if self.forgetting == "auto" else self.forgetting

    @property
    def distribution(self) -> Family:
        kind = family_class(self.family)
        return kind(self.link or next(iter(kind.links)), time_resolution=self.time_resolution or 0.0)

    def coding(self) -> Coding:
        tables = {name: tuple(value.items()) for name in _READING if isinstance(value := getattr(self, name), dict)}
        return _coding(self.distribution, **{name: getattr(self, name) for name in _READING} | tables)


@lru_cache(maxsize=8)
def _coding(
    family: Family,
    formula: str,
    levels: Any,
    missing_codes: Any,
    missing: Any,
    cut_points: Any,
    ranges: Any,
    **others: Any,
) -> Coding:
    """Cached. Settings that are dicts are therefore passed as tuples of their items, which can be hashed."""
    parsed = parse_formula(formula)
    rules = dict.fromkeys(parsed.predictor_columns, missing) if isinstance(missing, str) else dict(missing)
    gaps = {column for column, rule in rules.items() if rule != "reject"}
    return Coding(
        parsed,
        family,
        dict(levels),
        missing_codes=dict(missing_codes),
        ranges=dict(ranges),
        gaps=gaps,
        imputed={column for column, rule in rules.items() if rule == "impute"},
        cut_points=cut_points or (),
        **others,
    )
