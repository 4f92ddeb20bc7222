"""The functions of numbers that a formula may call. NaN stands for R's NA, and spreads as that does."""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import special


class Function(NamedTuple):
    """A function that formulas may call. The first `required` of its `parameters` must be given.

    With no `parameters` it takes any number of operands, as `+` does. A `logical` one gives only 0 and 1.
    """

    apply: Callable[..., Any]
    parameters: tuple[str, ...] = ("x",)
    required: int = 1
    logical: bool = False


def nan_where_missing(result: Any, *operands: Any) -> Any:
    """The result, with NaN in each row where an operand is NaN."""
    return np.where(reduce(np.logical_or, map(np.isnan, operands)), np.nan, result)


def _both(left: Any, right: Any) -> Any:
    """R's `&`, for which NA & FALSE is FALSE."""
    return np.where((left == 0) | (right == 0), 0.0, nan_where_missing(1.0, left, right))


def _negated(value: Any) -> Any:
    return nan_where_missing(value == 0, value)


def _either(left: Any, right: Any) -> Any:
    return 1 - _both(_negated(left), _negated(right))


def _round(value: Any, digits: Any = 0.0) -> Any:
    """Round as R does: to the candidate that is nearer in floating point, and at a tie to the even one."""
    scale = 10.0 ** np.floor(digits + 0.5)
    low, high = np.floor(value * scale), np.ceil(value * scale)
    below, above = value - low / scale, high / scale - value
    return np.where((below < above) | ((below == above) & (low % 2 == 0)), low, high) / scale


def _signif(value: Any, digits: Any = 6.0) -> Any:
    scale = 10.0 ** (np.maximum(digits, 1) - 1 - np.floor(np.log10(np.abs(np.where(value == 0, 1.0, value)))))
    return np.rint(value * scale) / scale


def _log(value: Any, base: Any = None) -> Any:
    if base is None:
        return np.log(value)
    # So that floor(log(1000, 10)) is 3.
    return np.where(base == 10, np.log10(value), np.where(base == 2, np.log2(value), np.log(value) / np.log(base)))


def _variadic(pair: Callable[[Any, Any], Any], *, logical: bool = False) -> Function:
    """A function of two or more operands that applies `pair` from left to right."""
    return Function(lambda *operands: reduce(pair, operands), (), 2, logical)


def _comparison(compare: Callable[[Any, Any], Any]) -> Function:
    return Function(
        lambda left, right: nan_where_missing(compare(left, right), left, right), ("x", "y"), 2, logical=True
    )


_AS_IN_NUMPY = "abs sign sqrt exp expm1 log10 log1p log2 floor trunc sin cos tan sinh cosh tanh square"
FUNCTIONS = {name: Function(getattr(np, name)) for name in _AS_IN_NUMPY.split()}
FUNCTIONS |= {f"a{name}": Function(getattr(np, f"arc{name}")) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")}
FUNCTIONS |= {
    "+": Function(lambda *operands: reduce(np.add, operands), ()),
    "-": Function(lambda first, *rest: reduce(np.subtract, rest, first) if rest else -first, ()),
    "*": _variadic(np.multiply),
    "/": _variadic(np.divide),
    "^": _variadic(np.power),
    "%%": _variadic(np.mod),
    "%/%": _variadic(np.floor_divide),
    "==": _comparison(np.equal),
    "!=": _comparison(np.not_equal),
    "<": _comparison(np.less),
    "<=": _comparison(np.less_equal),
    ">": _comparison(np.greater),
    ">=": _comparison(np.greater_equal),
    "!": Function(_negated, logical=True),
    "&": _variadic(_both, logical=True),
    "|": _variadic(_either, logical=True),
    "xor": _comparison(np.logical_xor),
    "pmax": _variadic(np.maximum),
    "pmin": _variadic(np.minimum),
    "fmax": _variadic(np.fmax),
    "fmin": _variadic(np.fmin),
    "coalesce": _variadic(lambda first, second: np.where(np.isnan(first), second, first)),
    "log": Function(_log, ("x", "base")),
    "ceiling": Function(np.ceil),
    "round": Function(_round, ("x", "digits")),
    "around": Function(lambda x, digits=0.0: np.rint(x * 10.0**digits) / 10.0**digits, ("a", "decimals")),
    "signif": Function(_signif, ("x", "digits")),
    "atan2": Function(np.arctan2, ("y", "x"), 2),
    "sinpi": Function(lambda x: np.sin(np.pi * x)),
    "cospi": Function(lambda x: np.cos(np.pi * x)),
    "plogis": Function(special.expit, ("q",)),
    "qlogis": Function(special.logit, ("p",)),
    "pnorm": Function(special.ndtr, ("q",)),
    "qnorm": Function(special.ndtri, ("p",)),
    "gamma": Function(special.gamma),
    "lgamma": Function(special.gammaln),
    "factorial": Function(lambda x: special.gamma(x + 1)),
    "lfactorial": Function(lambda x: special.gammaln(x + 1)),
    "as.numeric": Function(np.positive),
    "as.integer": Function(np.trunc),
    "as.logical": Function(lambda x: nan_where_missing(x != 0, x), logical=True),
    "is.finite": Function(lambda x: 1.0 * np.isfinite(x), logical=True),
    "clip": Function(np.clip, ("a", "a_min", "a_max"), 3),
    "between": Function(
        lambda x, left, right: nan_where_missing((left <= x) & (x <= right), x, left, right),
        ("x", "left", "right"),
        3,
        True,
    ),
    "scale": Function(lambda x, center, scale: (x - center) / scale, ("x", "center", "scale"), 3),
    "ifelse": Function(
        lambda test, yes, no: nan_where_missing(np.where(test != 0, yes, no), test), ("test", "yes", "no"), 3
    ),
}

# Other names for these, and for the functions in `comparisons` and `labelling`.
_ALIASES = {"I": "(", "%": "%%", "//": "%/%", "&&": "&", "||": "|", "[": "c", "C": "factor", "as.factor": "factor"}
_ALIASES |= {"as.double": "as.numeric", "if_else": "ifelse", "logb": "log", "logit": "qlogis", "expit": "plogis"}
_ALIASES |= {"as.character": "factor", "substring": "substr", "missing": "is.na"}
_ALIASES |= dict.fromkeys(("ordered", "as.ordered", "droplevels"), "factor")
_IN_PYTHON = {f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "tan2")}
_IN_PYTHON |= {"absolute": "abs", "fabs": "abs", "ceil": "ceiling", "round": "around", "rint": "around", "pow": "^"}
_IN_PYTHON |= {"power": "^", "mod": "%%", "maximum": "pmax", "minimum": "pmin", "where": "ifelse", "isin": "%in%"}
_IN_PYTHON |= {"isnan": "is.na", "isna": "is.na", "isnull": "is.na", "isfinite": "is.finite"}
_IN_PYTHON |= {"logical_and": "&", "logical_or": "|", "logical_not": "!", "logical_xor": "xor"}


def usual_name(function: str) -> str:
    """R's name for a function that is written as in NumPy, pandas or patsy, or with an R package's prefix."""
    package, _, name = function.partition(".")
    if package in ("np", "numpy", "math", "pd") and name:
        return _IN_PYTHON.get(name, name)
    name = function.rpartition("::")[2]
    return _ALIASES.get(name, name)
