"""The design's columns for the levels seen so far.

The stored design has a column for every level, the baseline too. A late level is then a column
that was zero in all earlier rows, and streams that met levels in different orders convert exactly
into one another. Baselines are only set aside for fitting.

A smooth stores its variable. Random terms are numbered after the others; each stores its slopes'
variables, then an indicator for each group.
"""

import math
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from streambma.arrays import Floats, Ints
from streambma.features.cells import to_number
from streambma.features.coding import Coding, Factor, Levels
from streambma.features.effects import is_smooth
from streambma.features.formula import Term
from streambma.features.rows import Rows
from streambma.features.syntax import render


class Column(NamedTuple):
    """A term's column for one level of each of its factors. A random slope's cell is empty text and its name."""

    term: int
    cell: tuple[str, ...]


def sort_levels(levels: list[str]) -> list[str]:
    """Numerically if all are numbers, and else alphabetically, as R orders a factor."""
    if any(np.isnan(to_number(level)) for level in levels):
        return sorted(levels, key=lambda level: (level.casefold(), level))
    return sorted(levels, key=lambda level: (to_number(level), level))


class DesignLayout:
    """`columns` are all those stored. `candidates` index those with a coefficient, in display order."""

    def __init__(self, coding: Coding, levels: Levels) -> None:
        self._coding = coding
        self.levels = levels
        self.columns = [
            Column(term, cell)
            for term, factors in enumerate(coding.term_factors)
            for cell in product(*(levels[factor] for factor in factors))
        ]
        for index, (random, factor) in enumerate(zip(coding.formula.random, coding.random_factors, strict=True)):
            cells = [*(("", render(slope)) for slope in random.slopes), *((level,) for level in levels[factor])]
            self.columns += [Column(len(coding.term_factors) + index, cell) for cell in cells]
        self._position = {column: position for position, column in enumerate(self.columns)}
        self.term_names = [":".join(map(render, term)) for term in coding.formula.terms]
        self.term_names += [term.text() for term in coding.formula.random]
        ordered = {
            variable: _display_order(factor, seen)
            for (variable, factor), seen in zip(coding.factors.items(), levels, strict=True)
            if not factor.grouping
        }
        terms = coding.formula.terms
        candidates = []
        for index, term in enumerate(terms):
            coded = [
                ordered[variable][1:] if _has_margin(terms, index, position) else ordered[variable]
                for position, variable in enumerate(term)
                if variable in ordered
            ]
            # R varies the first factor fastest.
            candidates += [Column(index, cell[::-1]) for cell in product(*coded[::-1])]
        self.fixed_terms = [index for index, term in enumerate(terms) if not is_smooth(term[0])]
        self.candidates = self.positions(candidates)
        self.term_of = np.array([column.term for column in candidates], dtype=np.int64)

    def positions(self, columns: list[Column]) -> Ints:
        return np.array([self._position[column] for column in columns], dtype=np.int64)

    def name(self, position: int) -> str:
        """A coefficient's name, such as `age:sex[m]`."""
        column = self.columns[position]
        cell = iter(column.cell)
        return ":".join(
            f"{render(variable)}[{next(cell)}]" if variable in self._coding.factors else render(variable)
            for variable in self._coding.formula.terms[column.term]
        )

    @cached_property
    def listing(self) -> tuple[list[str], list[str], list[int]]:
        """The coefficients as a posterior lists them: names, terms, and places among the intercept and the columns.

        A term with no column yet is listed by its own name, at place −1.
        """
        by_term: dict[int, list[tuple[str, str, int]]] = {}
        for column, term in zip(self.candidates.tolist(), self.term_of.tolist(), strict=True):
            by_term.setdefault(term, []).append((self.name(column), self.term_names[term], column + 1))
        listed = [("Intercept", "Intercept", 0)]
        for term in self.fixed_terms:
            listed += by_term.get(term) or [(self.term_names[term], self.term_names[term], -1)]
        names, terms, places = zip(*listed, strict=True)
        return list(names), list(terms), list(places)

    def design(self, rows: Rows) -> Floats:
        """The stored design of rows whose codes index this layout's levels."""
        copies, products = self._plan
        if copies == [[0, 0, len(self.columns)]]:
            return rows.numbers[:, : len(self.columns)]
        design = np.zeros((len(rows), len(self.columns)), order="F")
        for start, source, count in copies:
            design[:, start : start + count] = rows.numbers[:, source : source + count]
        for start, numbers, factors in products:
            codes, values = rows.codes[:, factors], np.prod(rows.numbers[:, numbers], axis=1)
            # A row to predict may come from a group not seen yet, and then has no indicator.
            known = np.flatnonzero((codes >= 0).all(axis=1))
            shape = [len(self.levels[factor]) for factor in factors]
            cell = np.ravel_multi_index(tuple(codes[known].T), shape) if factors and len(known) else 0
            design[known, start + cell] = values[known]
        return design

    @cached_property
    def _plan(self) -> tuple[list[list[int]], list[tuple[int, list[int], list[int]]]]:
        """Runs of numbers to copy, as (column, number, count); and products, as (column, numbers, factors)."""
        coding = self._coding
        number = {variable: index for index, variable in enumerate(coding.numeric)}
        blocks = [
            ([number[variable] for variable in term if variable in number], factors)
            for term, factors in zip(coding.formula.terms, coding.term_factors, strict=True)
        ]
        for random, factor in zip(coding.formula.random, coding.random_factors, strict=True):
            blocks += [([number[slope]], []) for slope in random.slopes]
            blocks.append(([], [factor]))
        copies: list[list[int]] = []
        products, start = [], 0
        for numbers, factors in blocks:
            if factors or len(numbers) > 1:
                products.append((start, numbers, factors))
            elif copies and start - copies[-1][0] == numbers[0] - copies[-1][1] == copies[-1][2]:
                copies[-1][2] += 1
            else:
                copies.append([start, numbers[0], 1])
            start += math.prod(len(self.levels[factor]) for factor in factors)
        return copies, products


def _display_order(factor: Factor, seen: tuple[str, ...]) -> list[str]:
    return [*factor.declared, *sort_levels(list(seen[len(factor.declared) :]))]


def _has_margin(terms: tuple[Term, ...], index: int, position: int) -> bool:
    """R's rule: a factor gives up its baseline when an earlier term covers the rest of its term."""
    rest = set(terms[index]) - {terms[index][position]}
    return not rest or any(rest <= set(earlier) for earlier in terms[:index])
