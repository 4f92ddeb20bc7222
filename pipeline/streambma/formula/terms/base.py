"""What every kind of term offers."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar, NamedTuple

from streambma.arrays import Floats
from streambma.formula.syntax import Node, render

# One level of each factor of a product.
Cell = tuple[str, ...]


class Product(NamedTuple):
    """The product of some variables. It has a stored column for each cell, which `label` tells from the term's rest."""

    variables: tuple[Node, ...]
    label: Cell = ()


class Derived(NamedTuple):
    """Variables that `compute` makes of one that is read, a row each. They may be parts of a product."""

    base: Node
    variables: tuple[Node, ...]
    compute: Callable[[Floats], Floats]


class Term(ABC):
    """Immutable, and equal to any other that means the same."""

    # A penalised term's coefficients share a variance. It is never selected, and is not listed as slopes.
    penalised: ClassVar[bool] = False
    # Each of its columns is selected on its own.
    split: ClassVar[bool] = False
    # Each of its levels has a baseline hazard of its own. It is never selected, and is not listed as slopes.
    stratifies: ClassVar[bool] = False
    variables: tuple[Node, ...]

    @staticmethod
    @abstractmethod
    def claims(variable: Node) -> bool: ...

    @classmethod
    @abstractmethod
    def parse(cls, variables: tuple[Node, ...]) -> Sequence["Term"]:
        """The terms that a product in the expanded formula stands for. Raises InputError."""

    def text(self, *, quote: bool = False) -> str:
        return ":".join(render(variable, quote=quote) for variable in self.variables)

    def products(self) -> list[Product]:
        """Its stored columns."""
        return [Product(self.variables)]

    def source(self, variable: Node) -> Node:
        """The expression that gives a numeric variable's values."""
        return variable

    def derived(self) -> list[Derived]:
        return []

    def reads(self) -> list[Node]:
        """The variables that a row must give."""
        bases = {variable: each.base for each in self.derived() for variable in each.variables}
        return [bases.get(variable, variable) for product in self.products() for variable in product.variables]

    def requires(self, other: "Term") -> bool:
        """Whether a model may hold it only together with that one."""
        return False

    def least_rows(self) -> float:
        """A level with fewer gets no slope."""
        return 0.0

    def groupings(self) -> dict[Node, tuple[str, ...]]:
        """The variables that are groups, and their columns. Groups have no baseline, and may be new in a prediction."""
        return {}

    @abstractmethod
    def coded(self, levels: Mapping[Node, Sequence[str]], earlier: Sequence["Term"]) -> list[Cell]:
        """The cells that get a slope, given each factor's levels with its baseline first, and the terms before."""

    def lacks_margin(self, variable: Node, earlier: Sequence["Term"]) -> bool:
        """Whether that variable, were it a factor, would get a slope here for its baseline too."""
        return False

    def width(self, sizes: Mapping[Node, int]) -> int:
        """What it counts toward the limit on columns, given each factor's number of levels."""
        return math.prod(sizes.get(variable, 1) for variable in self.variables)

    def check(self, factors: Mapping[Node, str], terms: Sequence["Term"]) -> None:  # noqa: B027
        """Raise InputError if it cannot stand among these terms, where `factors` give each factor's column."""
