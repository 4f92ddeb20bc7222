"""Online Bayesian model averaging. The names in `__all__` are the whole public Python API."""

from typing import TYPE_CHECKING, Any

from streambma.errors import InputError, RejectedRowsWarning
from streambma.posterior import Posterior

if TYPE_CHECKING:
    from streambma.algebra import NormalInverseGamma
    from streambma.model import OnlineBMA

__all__ = ["InputError", "NormalInverseGamma", "OnlineBMA", "Posterior", "RejectedRowsWarning"]


def __getattr__(name: str) -> Any:
    # Imported on first use, so that `streambma --help` need not load the numeric stack.
    if name == "OnlineBMA":
        from streambma.model import OnlineBMA

        return OnlineBMA
    if name == "NormalInverseGamma":
        from streambma.algebra import NormalInverseGamma

        return NormalInverseGamma
    raise AttributeError(f"module 'streambma' has no attribute {name!r}")
