"""The `nig` method's entry, and the settings of its priors."""

from collections.abc import Callable, Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from streambma.config.methods.entry import MethodEntry
from streambma.config.methods.selection import model_prior, search, term_numbers
from streambma.config.methods.settings import CommonSettings, Magnitude
from streambma.inference.methods.nig.bic import LeastSquares
from streambma.inference.methods.nig.clustered import ClusteredNig
from streambma.inference.methods.nig.conjugate import INTERCEPT, Conjugate, Ridge
from streambma.inference.methods.nig.g_prior import GPrior
from streambma.inference.methods.nig.jump import ReversibleJump
from streambma.inference.methods.nig.lasso import Lasso
from streambma.inference.methods.nig.method import CoefficientPrior, Nig, NigState
from streambma.inference.methods.nig.sampled import Sampling
from streambma.inference.methods.nig.ssvs import Ssvs

_SHRINKING = ("ridge", "lasso", "ssvs")
# The priors that a setting means something under.
_BELONGS_TO = {
    "g": ("g",),
    "sampler": ("g",),
    "hyper_g": ("hyper-g",),
    "penalty": ("ridge", "lasso"),
    "slab": ("ssvs",),
    "spike": ("ssvs",),
    "standardise": _SHRINKING,
    "exempt": ("g", "hyper-g", *_SHRINKING),
    "variance_prior": ("conjugate", *_SHRINKING),
    "conjugate_mean": ("conjugate",),
    "conjugate_precision": ("conjugate",),
}
_OF_SEARCHES = ("occam_window", "occam_strict", "stepwise", "mc3_steps")
_OF_MODEL_PRIORS = ("model_prior", "beta_binomial", "term_priors", "max_terms", "imaginary_data")

Size = Annotated[float, Field(ge=0, le=1e30)]


class NigSettings(CommonSettings):
    sampler: Literal["auto", "reversible-jump"] = "auto"
    """Under `g`, `reversible-jump` takes the place of enumeration or MC3."""
    penalty: Magnitude | None = None
    """λ, under `ridge` and `lasso`. Without it, λ is learned, with a half-Cauchy prior on the slopes' scale."""
    slab: Magnitude = 1.0
    """Under `ssvs`, the prior variance of a slope that is in the model."""
    spike: Size | None = None
    """Under `ssvs`, that of a slope that is not; by default slab / 100n. With 0, the term is left out altogether."""
    standardise: bool = True
    """Under `ridge`, `lasso` and `ssvs`, whether the prior is on slopes per sd of their columns, or per raw unit."""
    exempt: tuple[str, ...] = ()
    """Terms with a flat prior, which are in every model and are not shrunk. It serves `g`, `hyper-g`, `ridge`, `lasso`
    and `ssvs`."""
    variance_prior: tuple[Size, Size] = (0.0, 0.0)
    """The shape and scale of an inverse-gamma prior on σ², under `conjugate`, `ridge`, `lasso` and `ssvs`."""
    conjugate_mean: dict[str, Annotated[float, Field(ge=-1e30, le=1e30)]] = Field(default_factory=dict)
    """Under `conjugate`, the prior mean of each term or of `Intercept`, on the data's scale."""
    conjugate_precision: dict[str, Magnitude] = Field(default_factory=dict)
    """Under `conjugate`, their prior precisions."""

    @model_validator(mode="after")
    def _prior_is_consistent(self) -> Self:
        settings = dict(self)
        for name, reason in _misplaced(settings).items():
            raise ValueError(f"{name} {reason}")
        if not self.distribution.least_squares and (isinstance(self.g, str) or self.sampler != "auto" or self.exempt):
            raise ValueError('sampler, exempt, and g = "aic" or "bic" need family gaussian')
        if self.spike is not None and self.spike >= self.slab:
            raise ValueError(f"spike must be smaller than slab, which is {self.slab:g}")
        if self.prior == "ssvs" and not self.standardise and self.spike is None:
            raise ValueError("the default spike suits standardised columns only; give spike, and slab")
        if loose := [name for name in self.conjugate_mean if name not in self.conjugate_precision]:
            raise ValueError(f"conjugate_mean names {loose[0]!r}, so conjugate_precision must too")
        return self


_DEFAULTS = {name: field.get_default(call_default_factory=True) for name, field in NigSettings.model_fields.items()}


def carried_over(stored: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """A state's settings with `changes` applied, less any that no longer apply, as `penalty` under a new prior."""
    settings = {**stored, **changes}
    dropped = set(_misplaced(settings))
    if settings["prior"] != stored["prior"]:
        # Ridge's penalty is not on the lasso's scale.
        dropped.add("penalty")
    if settings["model_prior"] != stored["model_prior"]:
        dropped |= {"beta_binomial", "term_priors"}
    return {name: value for name, value in settings.items() if name in changes or name not in dropped}


def _misplaced(settings: Mapping[str, Any]) -> dict[str, str]:
    """Each setting that is given but would have no effect under the prior, and why."""
    prior = settings["prior"]
    reasons = {
        name: f"is a setting of prior {' or '.join(priors)}, not {prior}"
        for name, priors in _BELONGS_TO.items()
        if prior not in priors
    }
    if prior in ("conjugate", "ridge", "lasso"):
        reason = f"needs a prior that selects terms, such as g or ssvs; {prior} keeps them all"
        reasons |= dict.fromkeys([*_OF_MODEL_PRIORS, *_OF_SEARCHES], reason)
    elif prior == "ssvs" or (prior == "g" and settings["sampler"] != "auto"):
        sampler = "ssvs" if prior == "ssvs" else "reversible jump"
        reasons |= dict.fromkeys(_OF_SEARCHES, f"is for enumeration and MC3; {sampler} takes draws and chains")
    return {name: reason for name, reason in reasons.items() if settings[name] != _DEFAULTS[name]}


def _build(spec: NigSettings) -> Nig | ClusteredNig:
    if spec.coding().clustered:
        return ClusteredNig(spec.rolling_windows, model_prior(spec), search(spec))
    exempt = frozenset(term_numbers(spec, spec.exempt, "exempt"))
    models = model_prior(spec.model_copy(update={"forced": (*spec.forced, *spec.exempt)}))
    return Nig(_PRIORS[spec.prior](spec), models, exempt)


def _sampling(spec: NigSettings) -> Sampling:
    return Sampling(spec.chains, spec.draws)


def _g(spec: NigSettings) -> CoefficientPrior:
    prior = GPrior(search(spec, traced=True), spec.g)
    return ReversibleJump(prior, _sampling(spec)) if spec.sampler == "reversible-jump" else prior


def _conjugate(spec: NigSettings) -> CoefficientPrior:
    def by_term(values: Mapping[str, float]) -> dict[int, float]:
        return {
            INTERCEPT if name == "Intercept" else term_numbers(spec, [name], "conjugate_precision")[0]: value
            for name, value in values.items()
        }

    return Conjugate(by_term(spec.conjugate_mean), by_term(spec.conjugate_precision), spec.variance_prior)


_PRIORS: dict[str, Callable[[NigSettings], CoefficientPrior]] = {
    "bic": lambda spec: LeastSquares(search(spec, traced=True)),
    "flat": lambda spec: LeastSquares(search(spec, traced=True)),
    "g": _g,
    "hyper-g": lambda spec: GPrior(search(spec, traced=True), hyper=spec.hyper_g),
    "conjugate": _conjugate,
    "ridge": lambda spec: Ridge(spec.penalty, spec.standardise, spec.variance_prior),
    "lasso": lambda spec: Lasso(spec.penalty, spec.standardise, spec.variance_prior, _sampling(spec)),
    "ssvs": lambda spec: Ssvs(spec.slab, spec.spike, spec.standardise, spec.variance_prior, _sampling(spec)),
}
NIG = MethodEntry(
    settings=NigSettings,
    build=_build,
    state_type=NigState,
    check=lambda spec: (
        None if spec.distribution.least_squares else f"needs family gaussian; for {spec.family} use adaptive"
    ),
    priors=tuple(_PRIORS),
    forgets=True,
    follows_time=True,
    any_windows=True,
    withdraws=True,
    exact=True,
    fills=True,
    splits=True,
    clusters=True,
)
