"""The methods that average over generalised linear models."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Annotated, Any, Literal

from pydantic import Field

from streambma.config.methods.entry import MethodEntry
from streambma.config.methods.selection import model_prior, search
from streambma.config.methods.settings import DEFAULT_KEEP_ROWS, CommonSettings
from streambma.errors import InputError
from streambma.inference.evidence.base import Evidence
from streambma.inference.evidence.bic import Bic
from streambma.inference.evidence.g import FixedG, HyperG
from streambma.inference.evidence.laplace import Laplace
from streambma.inference.evidence.quasi import Quasi
from streambma.inference.glm.likelihood import Glm
from streambma.inference.glm.refit import LEADING
from streambma.inference.methods.adaptive.method import Adaptive, AdaptiveState
from streambma.inference.methods.changing import Changing, ChangingState
from streambma.inference.methods.offline import Offline, OfflineState
from streambma.inference.methods.online.method import Online, OnlineState
from streambma.inference.methods.online.screening import Screening


class OnlineSettings(CommonSettings):
    screening_metric: Literal["predictions", "coefficients", "inclusion"] = "predictions"
    """Screening watches the root mean square change in the `predictions`, the standardised `coefficients` or the
    `inclusion` probabilities."""
    screening_threshold: Annotated[float, Field(ge=0)] = 0.02
    """It ends when that change is at most this. Predictions other than probabilities are measured in sds of the
    response."""
    screening_windows: Annotated[int, Field(ge=1)] = 10
    """It ends at this window at the latest."""
    sure_screening: Annotated[int, Field(ge=1)] | None = None
    """Before screening, keep only this many terms: those that explain most on their own."""
    pool_size: Annotated[int, Field(ge=1)] = 8192
    """The most models in the pool. There are fewer if their summaries would pass 64 MB."""


_EVIDENCE: dict[str, Callable[[CommonSettings], Evidence]] = {
    **dict.fromkeys(("bic", "flat"), lambda spec: Bic(spec.coding().clustered)),
    "normal": lambda spec: Laplace(spec.prior_sd),
    "g": lambda spec: FixedG(spec.g if isinstance(spec.g, float) else None),
    "hyper-g": lambda spec: HyperG(spec.hyper_g),
}
_REFITTING: dict[str, Any] = {
    "priors": tuple(_EVIDENCE),
    "joins": True,
    "fills": True,
    "splits": True,
    "clusters": True,
    "forgets": True,
    "withdraws": True,
}


def _glm(spec: CommonSettings) -> Glm:
    if spec.prior in ("g", "hyper-g") and any(term.stratifies for term in spec.coding().formula.terms):
        raise InputError(f"prior {spec.prior} would shrink the baseline hazards of strata(); use bic, flat or normal")
    evidence = _EVIDENCE[spec.prior](spec)
    return Glm(spec.distribution, Quasi(evidence) if spec.quasi else evidence)


def _adaptive(spec: CommonSettings) -> Adaptive:
    # Whoever raises keep_rows wants the exact answer for that long.
    budget = replace(LEADING, own_curvature_rows=spec.keep_rows) if spec.keep_rows > DEFAULT_KEEP_ROWS else LEADING
    return Adaptive(_glm(spec), spec.keep_rows, spec.rolling_windows, model_prior(spec), search(spec), budget)


def _online(spec: OnlineSettings, first_order: bool) -> Online:
    screening = Screening(spec.screening_metric, spec.screening_threshold, spec.screening_windows, spec.sure_screening)
    sizes = len(spec.coding().formula.terms), spec.keep_rows, spec.pool_size
    return Online(_glm(spec), first_order, *sizes, screening, model_prior(spec), search(spec))


ADAPTIVE = MethodEntry(
    settings=CommonSettings,
    build=_adaptive,
    state_type=AdaptiveState,
    rereads=True,
    follows_time=True,
    any_windows=True,
    **_REFITTING,
)
OFFLINE = MethodEntry(
    settings=CommonSettings,
    build=lambda spec: Offline(_glm(spec), model_prior(spec), search(spec), spec.rolling_windows),
    state_type=OfflineState,
    partitioned=False,
    **_REFITTING,
)
CHANGING = MethodEntry(
    settings=CommonSettings,
    build=lambda spec: Changing(_glm(spec), spec.keep_rows, model_prior(spec), search(spec)),
    state_type=ChangingState,
    fills=True,
)
ONLINE1, ONLINE2 = (
    MethodEntry(
        settings=OnlineSettings,
        build=partial(_online, first_order=first_order),
        state_type=OnlineState,
        check=lambda spec: spec.stepwise and "averages over a pool; for stepwise use offline or adaptive",
        merges=False,
        fixed_pool=True,
        partitioned=False,
    )
    for first_order in (True, False)
)
