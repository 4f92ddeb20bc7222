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
    """A product of variables, which has a stored column for each combination of its factors' levels.

    `label` distinguishes it from the term's other products, such as a spline's other columns.
    """

    variables: tuple[Node, ...]
    label: Cell = ()


class Derived(NamedTuple):
    """Variables that are computed from one that is read, as a spline's columns are from x.

    `compute` takes the values of `base`, and returns a row for each of the `variables`.
    """

    base: Node
    variables: tuple[Node, ...]
    compute: Callable[[Floats], Floats]


class Term(ABC):
    """One term of a formula. It is immutable, and equal to any other term that means the same."""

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
        """The products of variables that it stores as design columns."""
        return [Product(self.variables)]

    def source(self, variable: Node) -> Node:
        """The expression that gives a numeric variable's values."""
        return variable

    def derived(self) -> list[Derived]:
        return []

    def reads(self) -> list[Node]:
        """The variables that must be read from a row in order to compute it."""
        bases = {variable: each.base for each in self.derived() for variable in each.variables}
        return [bases.get(variable, variable) for product in self.products() for variable in product.variables]

    def requires(self, other: "Term") -> bool:
        """Whether a model that includes this term must include the other too."""
        return False

    def least_rows(self) -> float:
        """The number of rows that a level needs before it gets a coefficient."""
        return 0.0

    def groupings(self) -> dict[Node, tuple[str, ...]]:
        """Its variables that are random-effect groups, each with its columns.

        Unlike a factor, a grouping has no baseline, and a row to be predicted may be of a new group.
        """
        return {}

    @abstractmethod
    def coded(self, levels: Mapping[Node, Sequence[str]], earlier: Sequence["Term"]) -> list[Cell]:
        """The combinations of levels that get a coefficient.

        `levels` has each factor's levels, the baseline first. `earlier` are the terms before this one in the formula.
        """

    def lacks_margin(self, variable: Node, earlier: Sequence["Term"]) -> bool:
        """Whether this factor's baseline level also gets a coefficient here, as it does in x:g when x is not a term."""
        return False

    def width(self, sizes: Mapping[Node, int]) -> int:
        """Its number of design columns, given each factor's number of levels."""
        return math.prod(sizes.get(variable, 1) for variable in self.variables)

    def check(self, factors: Mapping[Node, str], terms: Sequence["Term"]) -> None:  # noqa: B027
        """Raise InputError if it conflicts with the other `terms`. `factors` maps each factor to its column."""
