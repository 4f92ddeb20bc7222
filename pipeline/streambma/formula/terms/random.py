"""Group effects: `(1 + x | g)`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import or_

from streambma.errors import InputError
from streambma.formula.expansion import Products, bar_of, expand
from streambma.formula.syntax import Call, Constant, Name, Node, render, walk, written
from streambma.formula.terms.base import Cell, Product, Term
from streambma.formula.terms.smooth import SmoothTerm

MAX_EFFECTS = 8


@dataclass(frozen=True)
class RandomTerm(Term):
    """Correlated random effects for each combination of the `grouping` columns that occurs.

    Its `variables` are its slopes, and then a special variable for the groups. That keeps the groups apart from any
    other use of the same columns in the formula.
    """

    variables: tuple[Node, ...]
    grouping: tuple[Name, ...]
    intercept: bool
    penalised = True

    @staticmethod
    def claims(variable: Node) -> bool:
        return bar_of(variable) is not None

    @classmethod
    def parse(cls, variables: tuple[Node, ...]) -> Sequence[Term]:
        """As in lme4: `a/b` is groups `a` and `a:b`, and `||` gives each effect a term of its own."""
        bar = bar_of(variables[0])
        assert bar
        intercept, effects = _effects(bar.arguments[0])
        place = {node: index for index, node in enumerate(dict.fromkeys(walk(bar)))}
        products = [tuple(sorted(parts, key=place.__getitem__)) for parts in effects]
        slopes = [parts[0] if len(parts) == 1 else Call("I", (Call("*", parts),)) for parts in products]
        if not 1 <= intercept + len(slopes) <= MAX_EFFECTS or any(SmoothTerm.claims(s) or bar_of(s) for s in slopes):
            raise InputError(
                f"({render(bar)}) needs 1 to {MAX_EFFECTS} effects before the bar: 1, and numeric variables"
            )
        terms = []
        for parts in expand(bar.arguments[1], None) or [frozenset()]:
            grouping = tuple(name for name in sorted(parts, key=place.__getitem__) if isinstance(name, Name))
            if not 0 < len(grouping) == len(parts):
                raise InputError(f"({render(bar)}) needs plain columns after the bar, such as g, a:b or a/b")
            groups = Call("|", grouping)
            if bar.function == "|":
                terms.append(cls((*slopes, groups), grouping, intercept))
            else:
                terms += [cls((groups,), grouping, True)] * intercept
                terms += [cls((slope, groups), grouping, False) for slope in slopes]
        return terms

    @property
    def slopes(self) -> tuple[Node, ...]:
        return self.variables[:-1]

    @property
    def effects(self) -> tuple[str, ...]:
        return (*["Intercept"] * self.intercept, *map(render, self.slopes))

    def text(self, *, quote: bool = False) -> str:
        effects = " + ".join([str(int(self.intercept)), *(render(slope, quote=quote) for slope in self.slopes)])
        return f"({effects} | {':'.join(render(name, quote=quote) for name in self.grouping)})"

    def products(self) -> list[Product]:
        return [*(Product((slope,), ("", render(slope))) for slope in self.slopes), Product(self.variables[-1:])]

    def groupings(self) -> dict[Node, tuple[str, ...]]:
        return {self.variables[-1]: tuple(name.text for name in self.grouping)}

    def coded(self, levels: Mapping[Node, Sequence[str]], earlier: Sequence[Term]) -> list[Cell]:
        return []

    def width(self, sizes: Mapping[Node, int]) -> int:
        return sizes[self.variables[-1]] * len(self.effects)

    def check(self, factors: Mapping[Node, str], terms: Sequence[Term]) -> None:
        for column in (factors[slope] for slope in self.slopes if slope in factors):
            raise InputError(
                f"a random slope must be a number, and {column} in {self.text()} is a factor; "
                f'write I({written(column)} == "level"), or group by it too, as in (1 | g/{written(column)})'
            )
        alike = [term for term in terms if isinstance(term, RandomTerm) and set(term.grouping) == set(self.grouping)]
        if any(set(term.effects) & set(self.effects) for term in alike if term != self):
            raise InputError("two random terms give one group the same effect; write (0 + x | g) for a slope alone")


def _effects(node: Node) -> tuple[bool, Products]:
    """Whether there is an intercept, which `0 +` and `- 1` remove, and the slopes."""
    match node:
        case Constant(0.0) | Call("-", (Constant(1.0),)):
            return False, {}
        case Call("-", (kept, Constant(1.0))):
            return False, _effects(kept)[1]
        case Call("+", parts):
            intercepts, slopes = zip(*map(_effects, parts), strict=True)
            return all(intercepts), reduce(or_, slopes)
    return True, expand(node, None)
