"""The kinds of term that a formula may hold, one module each."""

from streambma.features.terms.base import Term
from streambma.features.terms.each import EachTerm
from streambma.features.terms.expanded import BendTerm, ExpandedTerm
from streambma.features.terms.product import ProductTerm
from streambma.features.terms.random import RandomTerm
from streambma.features.terms.smooth import SmoothTerm

__all__ = ["KINDS", "BendTerm", "ExpandedTerm", "ProductTerm", "RandomTerm", "SmoothTerm", "Term"]

# A term is of the first kind that claims one of its variables.
KINDS: tuple[type[Term], ...] = (RandomTerm, SmoothTerm, EachTerm, ExpandedTerm, ProductTerm)
