"""`strata(site)` in a survival formula: each level has a baseline hazard of its own."""

from collections.abc import Sequence
from dataclasses import dataclass

from streambma.formula.calls import name_of
from streambma.formula.syntax import Call, Node
from streambma.formula.terms.base import Term
from streambma.formula.terms.product import ProductTerm


@dataclass(frozen=True)
class StrataTerm(ProductTerm):
    """A factor with a coefficient for each level in each interval of time. It is in every model."""

    stratifies = True

    @staticmethod
    def claims(variable: Node) -> bool:
        return name_of(variable) == "strata"

    @classmethod
    def parse(cls, variables: tuple[Node, ...]) -> Sequence[Term]:
        """In an interaction, as in `x:strata(site)`, the strata are an ordinary factor."""
        return [cls(variables) if len(variables) == 1 else ProductTerm(variables)]


def with_strata_first(terms: Sequence[Term]) -> list[Term]:
    """Join any `strata()` terms into one for their combinations, as R does, and put it before the other terms.

    A predictor that is constant within strata is then the one reported as aliased.
    """
    calls = [call for term in terms if term.stratifies for call in term.variables if isinstance(call, Call)]
    if not calls:
        return list(terms)
    joined = Call(calls[0].function, tuple(dict.fromkeys(part for call in calls for part in call.arguments)))
    return [StrataTerm((joined,)), *(term for term in terms if not term.stratifies)]
