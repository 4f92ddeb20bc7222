"""The `smc` method's entry and settings."""

from typing import Annotated

from pydantic import Field

from streambma.config.methods.entry import MethodEntry
from streambma.config.methods.settings import CommonSettings, Positive, SelectionSettings
from streambma.formula.terms import RandomTerm, SmoothTerm
from streambma.inference.methods.smc.design import AdditiveModel, RandomSpec, SmoothSpec
from streambma.inference.methods.smc.method import Smc
from streambma.inference.methods.smc.state import SmcState


class SmcSettings(CommonSettings):
    particles: Annotated[int, Field(ge=100, le=20_000)] = 1000
    """The number of particles. The Monte Carlo error is about 1/√particles of a posterior sd. Time and state grow in
    proportion to it."""
    warmup_rows: Annotated[int, Field(ge=10, le=100_000)] = 500
    """The rows that a batch sampler fits before the online updates start."""
    validation_rows: Annotated[int, Field(ge=1)] = 100
    """After this many more rows, the particles are compared with a new batch sample."""
    row_limit: Annotated[int, Field(ge=100)] | None = None
    """The most rows that a model of events or counts keeps: by default 100,000, or 50 for each group of a panel if that
    is more. It can be at most 25 million divided by the fixed and spline columns."""
    sd_scale: Positive | None = None
    """The scale of the prior on standard deviations, in the linear predictor's units. The default is 2.5, times the
    response's sd if that is Gaussian."""


def _check(spec: SmcSettings) -> str | None:
    if spec.distribution.free_dispersion and not spec.distribution.least_squares:
        return f"fits s() and (... | group) terms, but takes no family {spec.family}; use gaussian, binomial or poisson"
    for name in ("quasi", *SelectionSettings.model_fields):
        if getattr(spec, name) != SmcSettings.model_fields[name].get_default(call_default_factory=True):
            return f"fits the one full model by its exact likelihood, so it does not take {name}"
    return None


def _build(spec: SmcSettings) -> Smc:
    terms = list(enumerate(spec.coding().formula.terms))
    model = AdditiveModel(
        family=spec.distribution,
        term_names=tuple(term.text() for _, term in terms),
        smooths=tuple(SmoothSpec(at, term.size, term.bounds) for at, term in terms if isinstance(term, SmoothTerm)),
        random=tuple(
            RandomSpec(at, term.intercept, term.effects) for at, term in terms if isinstance(term, RandomTerm)
        ),
        sd_scale=spec.sd_scale,
        slope_sd=spec.prior_sd if spec.prior == "normal" else None,
    )
    return Smc(model, spec.particles, spec.warmup_rows, spec.validation_rows, spec.row_limit, spec.credible_level)


SMC = MethodEntry(
    settings=SmcSettings,
    build=_build,
    state_type=SmcState,
    check=_check,
    remedies={
        "approximate": "Raise row_limit.",
        "groups_unlisted": "OnlineBMA.group_effects() gives them all.",
        "outside_knots": "Start again with its range, as in s(x, from=0, to=100), or with more warmup_rows.",
        "row_limit": "To keep more, raise row_limit.",
        "validation_failed": "If it fails again, use more particles.",
    },
    merges=False,
    partitioned=False,
    additive=True,
)
