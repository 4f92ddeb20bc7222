"""What to say and do about the error that a method makes by summarising rows."""

from collections.abc import Callable, Iterator, Mapping
from typing import TypeVar

from streambma.engine.analysis import Analysis
from streambma.engine.core import Engine, Estimate
from streambma.engine.spec import DEFAULT_KEEP_ROWS, ModelSpec
from streambma.errors import InputError
from streambma.results import Caveat

# In posterior sds. An error of 0.01 can move an inclusion probability by about as much.
_NOTABLE, _NEGLIGIBLE = 0.25, 0.01
_MOST_PASSES = 10
# A pass that changes the error by less than this share is the last: the rest lies in rows that it did not read.
_NO_PROGRESS = 0.1
_NOTABLE_SHARE_UNCHECKED = 0.01
_READ_AGAIN = "read the rows again with `streambma fit` or `streambma replay`, from which a worker can go on"

Result = TypeVar("Result")


def approximation_caveats(analysis: Analysis) -> Iterator[Caveat]:
    (error, unchecked), spec = analysis.fit.details.approximation, analysis.engine.spec
    remedy = f"Raise keep_rows, or {_READ_AGAIN}."
    if not analysis.engine.method.rereads:
        remedy = "Raise row_limit." if spec.chosen_method == "smc" else "Use method adaptive, which corrects for that."
    if error >= _NOTABLE:
        message = (
            f"A coefficient may be off by about {error:,.{2 if error < 10 else 0}f} posterior sd, and the inclusion "
            f"probabilities with it: the estimate has moved since earlier rows were summarised. {remedy}"
        )
        yield Caveat(kind="approximate", terms=[], message=message)
    if unchecked > _NOTABLE_SHARE_UNCHECKED * analysis.context.size:
        message = (
            f"An earlier release summarised {unchecked:,.0f} of the rows, and kept no record of its error, which can "
            f"be large if they were not in random order. To be sure, {_READ_AGAIN}."
        )
        yield Caveat(kind="unchecked", terms=[], message=message)


def pass_limit(engine: Engine, passes: str) -> int:
    """The most passes, from the text of `--passes`."""
    if passes == "auto":
        return _MOST_PASSES if engine.method.rereads else 1
    if not (passes.isdecimal() and int(passes) >= 1):
        raise InputError(f"--passes takes auto, or a whole number of at least 1; got {passes!r}")
    return int(passes) if engine.method.rereads else 1


def rereading(spec: ModelSpec) -> ModelSpec:
    """The settings of a later pass. With few rows kept, it would be a bare Newton step, which can diverge."""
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
        used = {key: analysis for key, analysis in analyses(result).items() if analysis.summary.count}
        error = max((analysis.fit.details.approximation.error for analysis in used.values()), default=0.0)
        if error <= _NEGLIGIBLE or abs(error - before) < _NO_PROGRESS * error:
            break
        again = read_again({key: analysis.estimate for key, analysis in used.items()}, number, error)
        if again is None:
            break
        result, before = again, error
    return result
