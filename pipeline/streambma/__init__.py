"""Online Bayesian model averaging. The names in `__all__` are the whole public Python API."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from streambma.errors import InputError, RejectedRowsWarning
from streambma.posterior import Posterior

if TYPE_CHECKING:
    from streambma.algebra import NormalInverseGamma
    from streambma.model import OnlineBMA
    from streambma.pipeline import Pipeline

__all__ = ["InputError", "NormalInverseGamma", "OnlineBMA", "Pipeline", "Posterior", "RejectedRowsWarning"]
# These are imported on first use, so that `streambma --help` need not load the numeric stack.
_MODULE_OF = {"NormalInverseGamma": "algebra", "OnlineBMA": "model", "Pipeline": "pipeline"}


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'streambma' has no attribute {name!r}")
    return getattr(import_module(f"streambma.{_MODULE_OF[name]}"), name)
