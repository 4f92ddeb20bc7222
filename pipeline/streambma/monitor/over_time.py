"""Caveats from the timeline: the rows depend on one another, or the estimates mix both sides of a change."""

from collections.abc import Iterator, Sequence

from streambma.analysis.analysis import Analysis
from streambma.results import Caveat, Change, Coefficient
from streambma.values.dates import time_text

_MOST_NAMED = 6
# A model that forgets is blended while the rows before a change have this share of the weight, and shift it by an sd.
_NOTABLE_SHARE = 0.05


def of_timeline(analysis: Analysis, coefficients: Sequence[Coefficient]) -> Iterator[Caveat]:
    yield from _of_blending(analysis, coefficients)
    # A mixed or additive model has its own account of what neighbouring rows share.
    if not analysis.engine.entry.additive:
        yield from _of_dependence(analysis)


def place_text(change: Change) -> str:
    return f"after row {change.rows:,}" if change.time is None else f"around {time_text(change.time)}"


def change_text(change: Change) -> str:
    """Such as "the effect of load fell from 0.5 to 0.012 around 2024-03-01"."""
    subject = "the overall level" if change.name == "Intercept" else f"the effect of {change.name}"
    digits = next((n for n in range(3, 12) if f"{change.before:.{n - 1}g}" != f"{change.after:.{n - 1}g}"), 12)
    direction = "rose" if change.after > change.before else "fell"
    return f"{subject} {direction} from {change.before:.{digits}g} to {change.after:.{digits}g} {place_text(change)}"


def listed(parts: Sequence[str]) -> str:
    more = len(parts) - _MOST_NAMED
    return "; ".join(parts[:_MOST_NAMED]) + (f"; and {more} more" if more > 0 else "")


def _of_blending(analysis: Analysis, coefficients: Sequence[Coefficient]) -> Iterator[Caveat]:
    over_time, spec, mixed = analysis.over_time, analysis.engine.spec, []
    sds = {coefficient.name: coefficient.sd for coefficient in coefficients} if over_time.found else {}
    for change, _, span in reversed(over_time.found):
        share = over_time.share_before(span)
        notable = share > _NOTABLE_SHARE and share * abs(change.after - change.before) > sds.get(change.name, 0.0)
        if notable or not (spec.forgets or over_time.present):
            mixed.append(change)
    if not mixed:
        return
    if spec.forgets or spec.forgetting == "auto":
        remedy = "That ends as the earlier rows are forgotten."
    else:
        remedy = f"For the effects as they are now, set {_needed(analysis, 'forgetting', 'auto')}."
    message = f"The estimates mix rows from both sides of a change: {listed(list(map(change_text, mixed)))}. {remedy}"
    yield Caveat(kind="blended", terms=list(dict.fromkeys(change.term for change in mixed)), message=message)


def _of_dependence(analysis: Analysis) -> Iterator[Caveat]:
    by_term: dict[str, float] = {}
    for (_, term), factor in sorted(analysis.over_time.too_narrow.items(), key=lambda pair: -pair[1]):
        by_term.setdefault(term, factor)
    if by_term:
        factors = listed([f"{factor:.1f} times for {term}" for term, factor in by_term.items()])
        message = (
            f"Neighbouring rows are alike, so the evidence is too strong and intervals are too narrow: about "
            f"{factors}. Set {_needed(analysis, 'dependence', 'serial')}, unless the rows were only sorted that way."
        )
        yield Caveat(kind="serial_dependence", terms=list(by_term), message=message)


def _needed(analysis: Analysis, setting: str, value: str) -> str:
    """The setting, with any others that it needs."""
    spec, entry = analysis.engine.spec, analysis.engine.entry
    settings = [f'{setting} = "{value}"']
    if not entry.follows_time:
        settings.append('method = "adaptive"' + (" in a model with no s() or random term" if entry.additive else ""))
    if spec.prior not in ("bic", "flat"):
        settings.append('prior = "bic"')
    return " with ".join(settings[:2]) + "".join(f" and {more}" for more in settings[2:])
