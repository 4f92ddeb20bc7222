"""Build the `nig` method from a model's settings."""

from collections.abc import Callable, Mapping
from typing import Any

from streambma.engine.methods.selection import model_prior, search, term_numbers
from streambma.engine.spec import ModelSpec
from streambma.inference.method import Method
from streambma.inference.methods.nig.bic import Bic
from streambma.inference.methods.nig.conjugate import INTERCEPT, Conjugate, Ridge
from streambma.inference.methods.nig.g_prior import GPrior
from streambma.inference.methods.nig.jump import ReversibleJump
from streambma.inference.methods.nig.lasso import Lasso
from streambma.inference.methods.nig.method import CoefficientPrior, Nig
from streambma.inference.methods.nig.sampled import Sampling
from streambma.inference.methods.nig.ssvs import Ssvs


def build_nig(spec: ModelSpec) -> Method[Any]:
    exempt = frozenset(term_numbers(spec, spec.exempt, "exempt"))
    models = model_prior(spec.model_copy(update={"forced": (*spec.forced, *spec.exempt)}))
    return Nig(_PRIORS[spec.prior](spec), models, exempt)


def _sampling(spec: ModelSpec) -> Sampling:
    return Sampling(spec.chains, spec.draws)


def _g(spec: ModelSpec) -> CoefficientPrior:
    prior = GPrior(search(spec), spec.g)
    return ReversibleJump(prior, _sampling(spec)) if spec.sampler == "reversible-jump" else prior


def _conjugate(spec: ModelSpec) -> CoefficientPrior:
    def by_term(values: Mapping[str, float]) -> dict[int, float]:
        return {
            INTERCEPT if name == "Intercept" else term_numbers(spec, [name], "conjugate_precision")[0]: value
            for name, value in values.items()
        }

    return Conjugate(by_term(spec.conjugate_mean), by_term(spec.conjugate_precision), spec.variance_prior)


_PRIORS: dict[str, Callable[[ModelSpec], CoefficientPrior]] = {
    "bic": lambda spec: Bic(search(spec)),
    "flat": lambda spec: Bic(search(spec)),
    "g": _g,
    "hyper-g": lambda spec: GPrior(search(spec), hyper=spec.hyper_g),
    "conjugate": _conjugate,
    "ridge": lambda spec: Ridge(spec.penalty, spec.standardise, spec.variance_prior),
    "lasso": lambda spec: Lasso(spec.penalty, spec.standardise, spec.variance_prior, _sampling(spec)),
    "ssvs": lambda spec: Ssvs(spec.slab, spec.spike, spec.standardise, spec.variance_prior, _sampling(spec)),
}
