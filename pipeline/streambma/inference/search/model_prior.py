"""Priors over models. Terms are numbered as in the formula."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import numpy as np
from scipy.special import betaln

from streambma.arrays import Floats, Ints
from streambma.inference.basis import Basis
from streambma.inference.search.space import ModelSpace


@dataclass(frozen=True)
class ModelTable:
    """A log prior for each subset of `terms`, indexed by its bits with the first term lowest."""

    terms: Ints
    log_prior: Floats


@dataclass(frozen=True)
class ModelPrior:
    """Uniform unless set otherwise. `needs` pairs an interaction with each term that it requires.

    `beta_binomial` and `max_terms` count the terms that are not forced. A term that is `split` stands for one for each
    of its levels, and by default about one of those is expected to matter.
    """

    beta_binomial: tuple[float, float] | None = None
    log_odds: dict[int, float] = field(default_factory=dict)
    max_terms: int | None = None
    forced: frozenset[int] = frozenset()
    needs: tuple[tuple[int, int], ...] = ()
    table: ModelTable | None = None
    split: frozenset[int] = frozenset()

    def space(self, basis: Basis, size: float) -> ModelSpace:
        """The prior over the basis's terms.

        A term that cannot be estimated is left out, with any rule that needs it.
        """
        # Among more columns than rows some large model always fits perfectly, and BIC would pick it.
        limit = max(int(size - 1) // 2, 0) if basis.underdetermined else None
        starts = basis.starts - basis.starts[0]
        return self._recent_spaces(tuple(basis.parents.tolist()), tuple(starts.tolist()), limit)

    @cached_property
    def _recent_spaces(self) -> Callable[[tuple[int, ...], tuple[int, ...], int | None], ModelSpace]:
        return lru_cache(maxsize=4)(self._space)

    def _space(self, terms: tuple[int, ...], starts: tuple[int, ...], limit: int | None) -> ModelSpace:
        index = {term: position for position, term in enumerate(terms)}
        forced = np.array([term in self.forced for term in terms], dtype=np.bool_)
        if limit is not None and forced @ np.diff(starts) > limit:
            forced[:] = False
        free = len(terms) - int(forced.sum())
        chosen = np.maximum(np.arange(len(terms) + 1) - forced.sum(), 0)
        by_size = np.zeros(len(terms) + 1)
        if self.beta_binomial:
            by_size = betaln(self.beta_binomial[0] + chosen, self.beta_binomial[1] + free - chosen)
        if self.max_terms is not None:
            by_size[chosen > self.max_terms] = -np.inf
        needs = [(index[term], index[parent]) for term, parent in self.needs if {term, parent} <= index.keys()]
        bit = {term: 1 << place for place, term in enumerate(self.table.terms.tolist())} if self.table else {}
        usual = {term: -math.log(terms.count(term)) for term in self.split & {*terms} if not self.beta_binomial}
        return ModelSpace(
            starts=np.array(starts, dtype=np.int64),
            log_prior_by_size=by_size,
            term_log_odds=np.array([self.log_odds.get(term, usual.get(term, 0.0)) for term in terms], dtype=np.float64),
            max_slopes=starts[-1] if limit is None else limit,
            forced=forced,
            needs=np.array(needs, dtype=np.int64).reshape(-1, 2),
            bits=np.array([bit.get(term, 0) for term in terms], dtype=np.int64),
            table=self.table.log_prior if self.table else np.zeros(1),
        )
