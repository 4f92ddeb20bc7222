"""The calls that make several columns of one number: `curve`, `ns`, `bs`, `poly` and `season`.

Some need knots. Those are placed once, from the first data, and written into the call.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise

import numpy as np

from streambma.arrays import Floats
from streambma.errors import InputError
from streambma.formula import bases
from streambma.formula.arithmetic import Compiler
from streambma.formula.calls import bind, name_of, quoted, refusal
from streambma.formula.syntax import Call, Node, column_names, parse, render

_MOST_COLUMNS = 30
_DAYS_A_YEAR = 365.2425
# The outer knots of a curve leave this share of the rows beyond each (Harrell, Regression Modeling Strategies, 2.4.6).
_BEYOND = 0.05
_PLACED = ("knots", "Boundary.knots", "coefs")


@dataclass(frozen=True)
class Expander:
    """A parsed call such as `ns(x, df=3)`, which makes a column for each of its `labels` from the variable `base`.

    `name` is the call without its knots. While the knots are unknown, `compute` is None, and `place` chooses them from
    values of the variable, as arguments to add to the call.
    """

    name: str
    base: Node
    labels: tuple[str, ...]
    compute: Callable[[Floats], Floats] | None = field(compare=False)
    place: Callable[[Floats], dict[str, str]] = field(compare=False, default=lambda _: {})
    knots: tuple[float, ...] = ()

    def columns(self, values: Floats) -> Floats:
        if not self.compute:
            raise InputError(f"{self.name} has no knots yet; give them")
        return self.compute(values)


class _Arguments:
    """Reads and checks the arguments of one such call."""

    def __init__(self, call: Call) -> None:
        self.call, self.given = call, bind(call, ("x", *_KINDS[name_of(call)][0]))
        if not column_names([self.given["x"]]):
            raise refusal(call, f"{call.function} needs a column first")
        self._compiler = Compiler({}, ())

    def whole(self, name: str, default: int, least: int) -> int:
        value = self._compiler.whole(self.given[name]) if name in self.given else default
        if not least <= value <= _MOST_COLUMNS:
            raise refusal(self.call, f"{name} must be from {least} to {_MOST_COLUMNS}")
        return value

    def numbers(self, node: Node | None) -> tuple[float, ...]:
        values = [] if node is None else self._compiler.constants(node)
        numbers = tuple(value for value in values if isinstance(value, float) and abs(value) < np.inf)
        if len(numbers) < len(values) or len(numbers) > _MOST_COLUMNS + 2:
            raise refusal(self.call, f"{render(node or self.call)} must be at most {_MOST_COLUMNS} finite numbers")
        return numbers

    def rising(self, knots: tuple[float, ...]) -> tuple[float, ...]:
        if any(low >= high for low, high in pairwise(knots)):
            raise refusal(self.call, "the knots must rise, and lie between any boundary knots")
        return knots

    def written(self, extra: dict[str, str] | None = None, *, text: Callable[[Node], str] = quoted) -> str:
        """The call as text, with the `extra` arguments added. Without `extra`, the knots are left out."""
        named = {name: text(node) for name, node in self.given.items() if extra or name not in _PLACED} | (extra or {})
        first = named.pop("x")
        return f"{self.call.function}({', '.join([first, *(f'{name}={value}' for name, value in named.items())])})"

    def expander(
        self, labels: int | tuple[str, ...], compute: Callable[[Floats], Floats] | None, **more: object
    ) -> Expander:
        labels = tuple(map(str, range(1, labels + 1))) if isinstance(labels, int) else labels
        return Expander(self.written(text=render), self.given["x"], labels, compute, **more)  # type: ignore[arg-type]


def is_expander(node: Node) -> bool:
    return name_of(node) in _KINDS


def expander_of(call: Node) -> Expander:
    assert isinstance(call, Call)
    return _KINDS[name_of(call)][1](_Arguments(call))


def placed(call: Node, values: Floats) -> Node:
    """The call with knots that suit these values of its variable."""
    assert isinstance(call, Call)
    expander = expander_of(call)
    if (distinct := len(np.unique(values))) < len(expander.labels) + 1 + (name_of(call) == "curve"):
        raise InputError(
            f"{render(expander.base)} has only {distinct} distinct values in the first data, too few to place "
            f"{expander.name}; start with more rows, ask for fewer columns, or give the knots"
        )
    return parse(_Arguments(call).written(expander.place(values)))


def _listed(values: Floats | list[float], digits: int = 12) -> str:
    return f"c({', '.join(repr(float(f'{value:.{digits}g}')).removesuffix('.0') for value in values)})"


def _quantiles(values: Floats, shares: Floats) -> Floats:
    """The quantiles of the values or, if ties would make two of those equal, of the distinct values."""
    found = np.quantile(values, shares)
    return np.asarray(found if np.all(np.diff(found) > 0) else np.quantile(np.unique(values), shares))


def _curve(arguments: _Arguments) -> Expander:
    if knots := arguments.rising(arguments.numbers(arguments.given.get("knots"))):
        if len(knots) < 3:
            raise refusal(arguments.call, "a curve needs at least three knots")
        labels = tuple(repr(knot).removesuffix(".0") for knot in knots[1:-1])
        return arguments.expander(labels, partial(bases.bends, knots=knots), knots=knots)
    count = arguments.whole("k", 5, 3)

    def place(values: Floats) -> dict[str, str]:
        found = _quantiles(values, np.linspace(_BEYOND, 1 - _BEYOND, count))
        # Digits beyond a hundredth of the closest two's distance would only clutter the names.
        return {"knots": _listed(found.round(1 - int(np.floor(np.log10(np.diff(found).min())))))}

    return arguments.expander(count - 2, None, place=place)


def _spline(arguments: _Arguments) -> Expander:
    natural, given = name_of(arguments.call) == "ns", arguments.given
    degree = 1 if natural else arguments.whole("degree", 3, 1)
    inner, boundary = arguments.numbers(given.get("knots")), arguments.numbers(given.get("Boundary.knots"))
    count = len(inner) + degree if inner else arguments.whole("df", degree, degree)
    if len(boundary) not in (0, 2):
        raise refusal(arguments.call, "Boundary.knots takes two numbers")
    if boundary and count == len(inner) + degree:
        knots = arguments.rising((boundary[0], *sorted(inner), boundary[1]))
        compute = bases.natural_spline if natural else partial(bases.b_spline, degree=degree)
        return arguments.expander(count, partial(compute, knots=knots), knots=knots)

    def place(values: Floats) -> dict[str, str]:
        low, high = boundary or (values.min(), values.max())
        found = _quantiles(values[(low <= values) & (values <= high)], np.linspace(0, 1, count - degree + 2))[1:-1]
        low, high = min([low, *(2 * knot - high for knot in inner if knot <= low)]), high
        high = max([high, *(2 * knot - low for knot in inner if knot >= high)])
        return ({"knots": _listed(found)} if len(found) and not inner else {}) | {
            "Boundary.knots": _listed([low, high])
        }

    return arguments.expander(count, None, place=place)


def _poly(arguments: _Arguments) -> Expander:
    degree, coefs = arguments.whole("degree", 1, 1), arguments.given.get("coefs")
    if arguments.whole("raw", 0, 0):
        return arguments.expander(degree, partial(bases.powers, degree=degree))
    if isinstance(coefs, Call):
        centres, norms = map(arguments.numbers, bind(coefs, ("alpha", "norm2"), 2).values())
        if len(centres) != degree or len(norms) != degree + 2 or min(norms) <= 0:
            raise refusal(
                arguments.call, f"coefs takes {degree} numbers as alpha, and {degree + 2} positive ones as norm2"
            )
        return arguments.expander(degree, partial(bases.polynomials, centres=centres, norms=norms))

    def place(values: Floats) -> dict[str, str]:
        centres, norms = bases.recurrence(values, degree)
        return {"coefs": f"list(alpha={_listed(centres, 17)}, norm2={_listed(norms, 17)})"}

    return arguments.expander(degree, None, place=place)


def _season(arguments: _Arguments) -> Expander:
    """Harmonics of the time of year of a date or, if a period is given, of a number."""
    count, period = arguments.whole("k", 2, 1), arguments.numbers(arguments.given.get("period"))
    if len(period) > 1 or min(period, default=1) <= 0:
        raise refusal(arguments.call, "period must be a positive number")
    labels = tuple(f"{wave}{harmonic}" for harmonic in range(1, count + 1) for wave in ("sin", "cos"))
    base = arguments.given["x"] if period else Call("days", (arguments.given["x"],))
    compute = partial(bases.harmonics, count=count, period=period[0] if period else _DAYS_A_YEAR)
    return Expander(arguments.written(text=render), base, labels, compute)


# Each call's arguments after the first, and what reads them.
_KINDS: dict[str, tuple[tuple[str, ...], Callable[[_Arguments], Expander]]] = {
    "curve": (("k", "knots"), _curve),
    "ns": (("df", "knots", "Boundary.knots"), _spline),
    "bs": (("df", "knots", "degree", "Boundary.knots"), _spline),
    "poly": (("degree", "raw", "coefs"), _poly),
    "season": (("k", "period"), _season),
}
