"""The kinds of term that a formula may hold, one module each."""

from streambma.formula.terms.base import Term
from streambma.formula.terms.each import EachTerm
from streambma.formula.terms.expanded import BendTerm, ExpandedTerm
from streambma.formula.terms.product import ProductTerm
from streambma.formula.terms.random import RandomTerm
from streambma.formula.terms.smooth import SmoothTerm
from streambma.formula.terms.strata import StrataTerm

__all__ = ["KINDS", "BendTerm", "ExpandedTerm", "ProductTerm", "RandomTerm", "SmoothTerm", "Term"]

# A term is of the first kind that claims one of its variables.
KINDS: tuple[type[Term], ...] = (RandomTerm, SmoothTerm, EachTerm, ExpandedTerm, StrataTerm, ProductTerm)
