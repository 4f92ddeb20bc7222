"""The caveat for gaps that are flagged but not imputed, in a variable that confounds others."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from streambma.analysis.analysis import Analysis
from streambma.analysis.full_model import FullModel
from streambma.arrays import Flags, Floats
from streambma.data.coding import GAP
from streambma.formula.gaps import gap_of
from streambma.formula.syntax import Node, column_names
from streambma.results import Caveat

# A bias is reported from this share of an interval's half-width, if the correlation behind it is beyond chance at this
# level.
_NOTABLE_BIAS, _LEVEL = 0.15, 0.005
_MOST_NAMED = 10


def confounded_gaps(analysis: Analysis, full: FullModel) -> Iterator[Caveat]:
    coding, layout, basis = analysis.engine.coding, analysis.layout, full.basis
    if not coding.gappy and not any(factor.gaps for factor in coding.factors.values()):
        return
    causes, biased = list[str](), np.zeros(len(basis.terms), dtype=np.bool_)
    for variable, flag in _flagged(analysis):
        if (found := _biased(analysis, full, variable, flag)).any():
            causes += column_names([variable])
            biased |= np.logical_or.reduceat(found, basis.starts[:-1])
    if not causes:
        return
    columns, terms = list(dict.fromkeys(causes)), [layout.term_names[term] for term in basis.terms[biased]]
    method = "" if analysis.engine.entry.fills else " with the default method, in a model with no s() or random term"
    message = (
        f"Rows that lack {' or '.join(columns[:_MOST_NAMED])} are not adjusted for it, and it goes with other terms. "
        f"That biases the estimates and probabilities of {', '.join(terms[:_MOST_NAMED])}. "
        f'Start again with missing = "impute"{method}.'
    )
    yield Caveat(kind="confounded_gaps", terms=list(dict.fromkeys([*columns, *terms])), message=message)


def _flagged(analysis: Analysis) -> Iterator[tuple[Node, int]]:
    """Each variable that has gaps and is not imputed, with the stored column that flags them."""
    coding, layout, varies = analysis.engine.coding, analysis.layout, analysis.context.moments.varies
    flags = {parts[0]: at for at, parts in enumerate(layout.parts) if len(parts) == 1 and varies[at]}
    for variable in (variable for variable in coding.imputers if variable not in coding.imputed):
        if (flag := flags.get((gap_of(variable), None), flags.get((variable, GAP)))) is not None:
            yield variable, flag


def _biased(analysis: Analysis, full: FullModel, variable: Node, flag: int) -> Flags:
    """Which of the basis's columns have a notably biased slope, by the formula for an omitted variable.

    What is omitted is the variable's part in the linear predictor, in the rows that lack it. It is taken to go with the
    other columns there as it does in the rows that have it.
    """
    basis, layout, moments = full.basis, analysis.layout, analysis.context.moments
    scatter, share, own = moments.scatter, moments.mean[flag], analysis.engine.coding.imputers[variable]
    sources, biased = basis.wiring.sources[basis.columns], np.zeros(len(basis.columns), dtype=np.bool_)
    parts = [[part for part, _ in layout.parts[column]] for column in basis.columns.tolist()]
    is_slope, is_own = np.array(list(map(bool, parts))), np.array([len(each) == 1 and each[0] in own for each in parts])
    is_other = is_slope & ~basis.strata & (sources != flag) & [set(each).isdisjoint(own) for each in parts]
    margins = full.reach * np.sqrt(np.maximum(full.covariance.diagonal()[1:], 0.0)) / basis.unit
    for predictor in np.unique(basis.feeds[1:][is_own]):
        used = is_slope & (basis.feeds[1:] == predictor)
        columns, slopes, others = sources[used], (full.mode[1:] / basis.unit * is_own)[used], is_other[used]
        products = scatter[np.ix_(columns, columns)]
        # Taking out the flag leaves the covariances among the rows that have the variable.
        shared = products @ slopes - scatter[columns, flag] * (scatter[flag, columns] @ slopes) / scatter[flag, flag]
        chance = products.diagonal() * (slopes @ shared) / moments.weight
        clear = shared**2 > chance * special.chdtri(1, _LEVEL / len(columns))
        bias = _solved(products, shared * others * share / (1 - share))
        biased[used] |= others & clear & (np.abs(bias) > _NOTABLE_BIAS * margins[used])
    return biased


def _solved(products: Floats, right: Floats) -> Floats:
    spread = np.sqrt(products.diagonal())
    correlation = products / np.outer(spread, spread) + 1e-9 * np.eye(len(spread))
    return np.asarray(np.linalg.solve(correlation, right / spread) / spread)
