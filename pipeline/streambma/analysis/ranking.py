"""Screen a network: each site's empirical Bayes expected count, and its excess over sites like it (Hauer et al. 2002).

A site's mean is its predicted count μ times a gamma factor with mean 1 and shape θ. Given a count y, that factor is
gamma with shape θ + y and rate θ + μ.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy
from scipy import special

from streambma.analysis.analysis import Analysis
from streambma.arrays import Floats
from streambma.data.coding import Factor
from streambma.data.response import read_response
from streambma.data.variables import read_factor
from streambma.errors import InputError
from streambma.families.base import COUNTS
from streambma.formula.syntax import written
from streambma.numerics.quantiles import tails
from streambma.values.cells import Columns, Labels
from streambma.values.levels import level_of, likeness
from streambma.values.reader import ColumnReader
from streambma.values.scalars import INVISIBLE, loosely

_LOG_THETAS = (-10.0, 15.0)


class Site(NamedTuple):
    """One site's counts. `expected` is `weight` × `predicted` + (1 − `weight`) × `observed`.

    `excess` is expected less predicted, and `lower` and `upper` bound it.
    """

    site: str
    rows: int
    observed: float
    predicted: float
    weight: float
    expected: float
    excess: float
    lower: float
    upper: float


class Ranking:
    """Adds up each site's observed and predicted counts. `column` names each row's site."""

    def __init__(self, analysis: Analysis, column: str) -> None:
        coding = analysis.engine.coding
        if coding.family.support is not COUNTS:
            raise InputError(f"rank needs a model of counts, and this one has family {analysis.engine.spec.family}")
        self._analysis = analysis
        self.column = next((name for name in coding.columns if loosely(name) == loosely(column)), column)
        self._totals: dict[str, Floats] = {}
        # A site is compared with sites like it, so its prediction must leave out any effect that is fitted to it alone.
        self._own_effects = [part for part, factor in coding.factors.items() if self.column in _columns_of(factor)]
        for factor in (coding.factors[part] for part in self._own_effects):
            if not (factor.grouping or factor.split):
                raise InputError(
                    f"the model has a coefficient for each {self.column}, so no site can differ from its prediction; "
                    f"fit it without that factor, or with (1 | {written(self.column)}) in its place"
                )
        # The other factors that may name sites: for each, the one site in which each of its levels has occurred so far.
        self._nested = {part: dict[str, str]() for part in coding.factors if part not in self._own_effects}

    def add(self, columns: Columns) -> dict[int, str]:
        """Add a batch of rows, and return the reason for each that cannot be used."""
        coding = self._analysis.engine.coding
        figures, faults = self._analysis.predict(columns, "average", None, as_new=self._own_effects)
        reader = ColumnReader(coding.known_values(columns), faults, coding.date_format)
        predicted = np.zeros(reader.count)
        predicted[reader.usable] = figures["mean"]
        response, sites = read_response(reader, coding), reader.labels(self.column).renamed(_site_name)
        reader.require(sites.codes < 0, [self.column])
        # A sampling weight says how many sites a row stands for, not what happened at its own.
        cases = np.ones(reader.count) if self._analysis.engine.spec.sampling_weights else response.cases
        parts, used = (np.ones(reader.count), cases * response.values, cases * predicted), reader.usable
        sums = np.array([np.bincount(sites.codes[used], part[used], len(sites.names)) for part in parts])
        for name, own in zip(sites.names, sums.T, strict=True):
            if own[0]:
                self._totals[name] = self._totals.get(name, 0.0) + own
        self._note_nesting(reader, sites)
        return reader.faults()

    def _note_nesting(self, reader: ColumnReader, sites: Labels) -> None:
        for part, site_of in list(self._nested.items()):
            factor = replace(self._analysis.engine.coding.factors[part], open=True)
            levels, _ = reader.attempt(partial(read_factor, node=part, factor=factor))
            pairs = np.unique(np.column_stack([levels.codes, sites.codes])[reader.usable], axis=0).tolist()
            named = ((levels.names[level], sites.names[site]) for level, site in pairs if level >= 0)
            if any(site_of.setdefault(level, site) != site for level, site in named):
                del self._nested[part]

    @property
    def own_theta(self) -> float | None:
        """The model's θ, if it has one that describes how whole sites differ."""
        own = self._analysis.family.own
        return math.exp(own[0]) if own and not self._own_effects else None

    def warnings(self) -> Iterator[str]:
        """What may have spoilt the ranking of the rows added so far."""
        spellings: dict[str, list[str]] = {}
        for name in self._totals:
            spellings.setdefault(likeness(name), []).append(name)
        if twins := [" and ".join(map(repr, names)) for names in spellings.values() if len(names) > 1]:
            yield (
                f"names in {self.column} differ only in case or spacing, and count as different sites: "
                f"{'; '.join(twins[:10])}. If they are one site, spell them alike."
            )
        for part in self._nested if len(self._totals) > 1 else ():
            name = self._analysis.engine.coding.factors[part].column
            yield (
                f"each level of {name} occurs in one site only, so the model's effects of {name} absorb the sites' "
                f"excess. Fit the model without {name}."
            )

    def sites(self, level: float) -> tuple[list[Site], float]:
        """The sites, largest excess first, and the θ used: the model's own, or else the likeliest for these sites."""
        if not self._totals:
            raise InputError("no row could be used")
        rows, observed, predicted = np.array(list(self._totals.values())).T
        theta = self.own_theta or _likeliest_theta(observed, predicted)
        shape, scale = theta + observed, predicted / (theta + predicted)
        bounds = (special.gammaincinv(shape, share) * scale - predicted for share in tails(level))
        figures = np.array(
            [observed, predicted, theta / (theta + predicted), shape * scale, shape * scale - predicted, *bounds]
        )
        sites = [
            Site(name, int(count), *own)
            for name, count, own in zip(self._totals, rows, figures.T.tolist(), strict=True)
        ]
        return sorted(sites, key=lambda site: (-site.excess, site.site)), theta


class Listing(NamedTuple):
    """The sites of all keys, largest excess first; and what a reader should know of them."""

    sites: list[dict[str, Any]]
    notes: list[str]


def listing(rankings: Mapping[str, Ranking], level: float) -> Listing:
    """`rankings` are by key, and a model without keys has the key ""."""
    records, notes = list[dict[str, Any]](), list[str]()
    for key, ranking in sorted(rankings.items()):
        (sites, theta), prefix = ranking.sites(level), f"{key}: " if key else ""
        notes += [f"warning: {prefix}{warning}" for warning in ranking.warnings()]
        source_of_theta = "" if ranking.own_theta else ", estimated from them"
        notes.append(f"{prefix}{len(sites):,} sites, with theta = {theta:.4g}{source_of_theta}")
        records += [({"key": key} if key else {}) | site._asdict() for site in sites]
    return Listing(sorted(records, key=lambda site: -site["excess"]), notes)


def _columns_of(factor: Factor) -> tuple[str, ...]:
    return factor.grouping or (factor.column,)


def _site_name(label: str) -> str:
    """The same for names that look alike: any run of white space is one space, and invisible characters are dropped."""
    return level_of(" ".join(INVISIBLE.sub("", label).split()))


def _likeliest_theta(observed: Floats, predicted: Floats) -> float:
    def cost(log_theta: float) -> float:
        theta = math.exp(log_theta)
        return -float(
            scipy.stats.nbinom.logpmf(np.rint(observed), theta, theta / (theta + np.maximum(predicted, 1e-8))).sum()
        )

    return math.exp(scipy.optimize.minimize_scalar(cost, bounds=_LOG_THETAS, method="bounded").x)
