"""The design's columns for the levels seen so far.

The stored design has a column for every level, the baseline too. A late level is then a column
that was zero in all earlier rows, and streams that met levels in different orders convert exactly
into one another. Baselines are only set aside for fitting.

A family's own parameters come first, as columns of zeros. So they are stored, widened and merged as slopes are.
"""

import math
from functools import cached_property
from itertools import dropwhile, product
from typing import NamedTuple

import numpy as np

from streambma.arrays import Flags, Floats, Ints
from streambma.features.coding import Coding, Factor, Levels
from streambma.features.levels import sort_levels
from streambma.features.rows import Rows
from streambma.features.syntax import Node, render

# The term of a family's own parameter.
NO_TERM = -1


class Column(NamedTuple):
    """A term's column for one level of each of its factors."""

    term: int
    cell: tuple[str, ...]


class DesignLayout:
    """`columns` are all those stored. `candidates` index those with a coefficient, in display order.

    `unused` are each factor's levels that no row has. None of them can be a baseline.
    """

    def __init__(self, coding: Coding, levels: Levels, unused: Levels = ()) -> None:
        self._coding = coding
        self.levels = levels
        terms, seen = coding.formula.terms, dict(zip(coding.factors, levels, strict=True))
        candidates = [Column(NO_TERM, (name,)) for name in coding.family.parameters]
        self.columns = candidates + [
            Column(index, (*label, *cell))
            for index, term in enumerate(terms)
            for variables, label in term.products()
            for cell in product(*(seen[variable] for variable in variables if variable in seen))
        ]
        self._position = {column: position for position, column in enumerate(self.columns)}
        self.term_names = [term.text() for term in terms]
        factors = zip(coding.factors.items(), unused or [()] * len(levels), strict=True)
        self.ordered: dict[Node, list[str]] = {
            part: _display_order(factor, seen[part], empty) for (part, factor), empty in factors if not factor.grouping
        }
        ordered = self.ordered
        candidates += [Column(at, cell) for at, term in enumerate(terms) for cell in term.coded(ordered, terms[:at])]
        self.fixed_terms = [index for index, term in enumerate(terms) if not term.penalised]
        self.candidates = self.positions(candidates)
        self.term_of = np.array([column.term for column in candidates], dtype=np.int64)

    def positions(self, columns: list[Column]) -> Ints:
        return np.array([self._position[column] for column in columns], dtype=np.int64)

    def unused(self, empty: Flags) -> Levels:
        """Each factor's levels whose stored columns are all `empty`; none, if that is so of them all."""
        used: dict[Node, set[str]] = {part: set() for part in self._coding.factors}
        for position, cells in self._cells:
            for part, level in () if empty[position] else cells:
                used[part].add(level)
        pairs = zip(used.values(), self.levels, strict=True)
        return tuple(tuple(level for level in names if seen and level not in seen) for seen, names in pairs)

    @cached_property
    def _cells(self) -> list[tuple[int, list[tuple[Node, str]]]]:
        """The stored columns that belong to levels, each with its factors and those levels."""
        terms, factors = self._coding.formula.terms, self._coding.factors
        return [
            (position, list(zip([part for part in terms[term].variables if part in factors], cell, strict=True)))
            for position, (term, cell) in enumerate(self.columns)
            if cell and term != NO_TERM and not terms[term].penalised
        ]

    @cached_property
    def baselines(self) -> dict[str, str]:
        """For each factor whose first level has no coefficient in some term, that level."""
        terms = self._coding.formula.terms
        return {
            render(part): self.ordered[part][0]
            for at, term in enumerate(terms)
            for part in term.variables
            if self.ordered.get(part) and not term.lacks_margin(part, terms[:at])
        }

    @cached_property
    def numeric_slopes(self) -> tuple[list[str], Ints]:
        """The names of the coefficients that multiply a number, and for each the stored column that holds it.

        That of `x:g[b]` is the column of `x`, and it is left out if there is none.
        """
        terms, factors = self._coding.formula.terms, self._coding.factors
        numbers = {at: frozenset(terms[at].variables).difference(factors) for at in self.fixed_terms}
        holder = {numbers[term]: at for at, (term, cell) in enumerate(self.columns) if not cell and term in numbers}
        found = {
            self.name(column): holder[numbers[term]]
            for column, term in zip(self.candidates.tolist(), self.term_of.tolist(), strict=True)
            if numbers.get(term) in holder
        }
        return list(found), np.array(list(found.values()), dtype=np.int64)

    def name(self, position: int) -> str:
        """A coefficient's name, such as `age:sex[m]`."""
        column = self.columns[position]
        if column.term == NO_TERM:
            return f"log({column.cell[0]})"
        cell = iter(column.cell)
        return ":".join(
            f"{render(variable)}[{next(cell)}]" if variable in self._coding.factors else render(variable)
            for variable in self._coding.formula.terms[column.term].variables
        )

    @cached_property
    def listing(self) -> list[tuple[str, str, int]]:
        """The coefficients as a posterior lists them: names, terms, and places among the intercept and the columns.

        A term with no column yet is listed by its own name, at place −1.
        """
        by_term: dict[int, list[tuple[str, str, int]]] = {}
        for column, term in zip(self.candidates.tolist(), self.term_of.tolist(), strict=True):
            if term != NO_TERM:
                by_term.setdefault(term, []).append((self.name(column), self.term_names[term], column + 1))
        listed = [("Intercept", "Intercept", 0)]
        for term in self.fixed_terms:
            listed += by_term.get(term) or [(self.term_names[term], self.term_names[term], -1)]
        return listed

    def design(self, rows: Rows) -> Floats:
        """The stored design of rows whose codes index this layout's levels."""
        if self._plan == [([index], []) for index in range(len(self.columns))]:
            return rows.numbers[:, : len(self.columns)]
        design, start = np.zeros((len(rows), len(self.columns)), order="F"), len(self._coding.family.parameters)
        for numbers, factors in self._plan:
            values = rows.numbers[:, numbers[0]] if len(numbers) == 1 else np.prod(rows.numbers[:, numbers], axis=1)
            if shape := [len(self.levels[factor]) for factor in factors]:
                # A row to predict may come from a group not seen yet, and then has no indicator.
                known = np.flatnonzero((rows.codes[:, factors] >= 0).all(axis=1))
                cell = np.ravel_multi_index(tuple(rows.codes[known][:, factors].T), shape) if len(known) else 0
                design[known, start + cell] = values[known]
            else:
                design[:, start] = values
            start += math.prod(shape)
        return design

    @cached_property
    def _plan(self) -> list[tuple[list[int], list[int]]]:
        """For each product, the places of its numbers and of its factors."""
        number, factor = (
            {part: at for at, part in enumerate(kind)} for kind in (self._coding.numeric, self._coding.factors)
        )
        return [
            (
                [number[part] for part in variables if part in number],
                [factor[part] for part in variables if part in factor],
            )
            for term in self._coding.formula.terms
            for variables, _ in term.products()
        ]


def _display_order(factor: Factor, seen: tuple[str, ...], unused: tuple[str, ...]) -> list[str]:
    """As in R, an unused level is dropped. One that a closed list has after the baseline stays, to show as constant."""
    order = [*factor.declared, *sort_levels(seen[len(factor.declared) :])]
    if factor.open or factor.read:
        return [level for level in order if level not in unused]
    return list(dropwhile(unused.__contains__, order))
