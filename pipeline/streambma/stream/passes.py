"""Read rows again, to remove the error that a method makes by summarising them."""

from collections.abc import Callable, Mapping
from typing import TypeVar

from streambma.analysis.analysis import Analysis
from streambma.config.methods.settings import DEFAULT_KEEP_ROWS
from streambma.config.model import ModelSpec
from streambma.design.estimate import Estimate
from streambma.errors import InputError
from streambma.summaries.engine import Engine

# In posterior sds. An error of 0.01 can move an inclusion probability by about as much.
_NEGLIGIBLE = 0.01
_MOST_PASSES = 10
# A pass that changes the error by less than this share is the last: the rest lies in rows that it did not read.
_NO_PROGRESS = 0.1

Result = TypeVar("Result")


def pass_limit(engine: Engine, passes: str) -> int:
    """The most passes, from the text of `--passes`."""
    if passes == "auto":
        return _MOST_PASSES if engine.entry.rereads else 1
    if not (passes.isdecimal() and int(passes) >= 1):
        raise InputError(f"--passes takes auto, or a whole number of at least 1; got {passes!r}")
    return int(passes) if engine.entry.rereads else 1


def rereading(spec: ModelSpec) -> ModelSpec:
    """The settings for a later pass, which keeps at least the default number of rows.

    With fewer, the pass would amount to one undamped Newton step, and that can diverge.
    """
    return spec.changed(keep_rows=max(spec.keep_rows, DEFAULT_KEEP_ROWS))


def refine(
    first: Result,
    analyses: Callable[[Result], Mapping[str, Analysis]],
    read_again: Callable[[Mapping[str, Estimate], int, float], Result | None],
    limit: int,
) -> Result:
    """Read rows again while the error matters, and return the last pass's result.

    A result has an analysis for each key. `read_again` gets their estimates, the pass's number and the largest error,
    and returns None if it cannot read the same rows.
    """
    result, before = first, float("inf")
    for number in range(2, limit + 1):
        used = {key: analysis for key, analysis in analyses(result).items() if analysis.summary.informative}
        error = max((analysis.fit.details.approximation.error for analysis in used.values()), default=0.0)
        if error <= _NEGLIGIBLE or abs(error - before) < _NO_PROGRESS * error:
            break
        again = read_again({key: analysis.estimate for key, analysis in used.items()}, number, error)
        if again is None:
            break
        result, before = again, error
    return result
