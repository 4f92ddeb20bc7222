"""The kinds of term that a formula may hold, one module each."""

from streambma.features.terms.base import Term
from streambma.features.terms.product import ProductTerm
from streambma.features.terms.random import RandomTerm
from streambma.features.terms.smooth import SmoothTerm

__all__ = ["KINDS", "ProductTerm", "RandomTerm", "SmoothTerm", "Term"]

# A term is of the first kind that claims one of its variables.
KINDS: tuple[type[Term], ...] = (RandomTerm, SmoothTerm, ProductTerm)
