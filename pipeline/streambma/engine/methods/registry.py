"""The registry of methods: one entry builds each from a model's settings."""

from collections.abc import Callable
from typing import Any

from streambma.engine.methods.selection import model_prior, search
from streambma.engine.nig_method import build_nig
from streambma.engine.smc_method import build_smc
from streambma.engine.spec import ModelSpec
from streambma.inference.families import LINKS
from streambma.inference.glm.likelihood import Glm
from streambma.inference.method import Memory, Method
from streambma.inference.methods.adaptive.method import Adaptive
from streambma.inference.methods.changing import Changing
from streambma.inference.methods.offline import Offline
from streambma.inference.methods.online.method import Online
from streambma.inference.methods.online.screening import Screening


def family_code(spec: ModelSpec) -> int:
    return LINKS[spec.family][spec.chosen_link]


def memory(spec: ModelSpec) -> Memory:
    return Memory(spec.forgetting, spec.rolling_windows)


def _glm(spec: ModelSpec) -> Glm:
    return Glm(family_code(spec), spec.prior_sd if spec.prior == "normal" else None, spec.quasi)


def _online(spec: ModelSpec) -> Online:
    return Online(
        glm=_glm(spec),
        first_order=spec.method == "online1",
        terms=len(spec.coding().formula.terms),
        keep_rows=spec.keep_rows,
        pool_size=spec.pool_size,
        screening=Screening(
            spec.screening_metric, spec.screening_threshold, spec.screening_windows, spec.sure_screening
        ),
        model_prior=model_prior(spec),
        search=search(spec),
    )


METHODS: dict[str, Callable[[ModelSpec], Method[Any]]] = {
    "adaptive": lambda spec: Adaptive(_glm(spec), spec.keep_rows, memory(spec), model_prior(spec), search(spec)),
    "changing": lambda spec: Changing(_glm(spec), spec.keep_rows, model_prior(spec), search(spec)),
    "nig": build_nig,
    "smc": build_smc,
    "online1": _online,
    "online2": _online,
    "offline": lambda spec: Offline(_glm(spec), model_prior(spec), search(spec)),
}
