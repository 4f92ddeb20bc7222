"""The registry of methods: one entry builds each from a model's settings."""

from collections.abc import Callable
from typing import Any

from streambma.engine.spec import ModelSpec
from streambma.inference.adaptive import Adaptive
from streambma.inference.families import LINKS
from streambma.inference.method import Method
from streambma.inference.nig import Nig
from streambma.inference.scoring import ModelPrior
from streambma.inference.search import Search


def family_code(spec: ModelSpec) -> int:
    return LINKS[spec.family][spec.chosen_link]


def model_prior(spec: ModelSpec) -> ModelPrior:
    return ModelPrior((1.0, 1.0) if spec.model_prior == "beta-binomial" else None)


def search(spec: ModelSpec) -> Search:
    return Search(spec.enumerate_up_to, spec.mc3_steps)


METHODS: dict[str, Callable[[ModelSpec], Method[Any]]] = {
    "adaptive": lambda spec: Adaptive(family_code(spec), spec.keep_rows, model_prior(spec), search(spec)),
    "nig": lambda spec: Nig(model_prior(spec), search(spec)),
}
