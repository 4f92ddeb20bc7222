"""Build the `nig` method from a model's settings."""

from typing import Any

from streambma.engine.selection import model_prior, search
from streambma.engine.spec import ModelSpec
from streambma.inference.method import Method
from streambma.inference.nig import Nig


def build_nig(spec: ModelSpec) -> Method[Any]:
    return Nig(model_prior(spec), search(spec))
