"""The checks, which of them a model gets, and what they say together."""

from collections.abc import Iterator, Sequence

from streambma.checks.base import Check
from streambma.checks.findings import without_echoes
from streambma.checks.fitting import CheckedFit
from streambma.checks.interaction import Interaction
from streambma.checks.non_proportional import NonProportional
from streambma.checks.nonlinear import Nonlinear
from streambma.checks.unequal_variance import UnequalVariance
from streambma.checks.zeros import Zeros
from streambma.config.model import ModelSpec
from streambma.results import Caveat

CHECKS: tuple[Check, ...] = (Nonlinear(), Interaction(), NonProportional(), UnequalVariance(), Zeros())


def checks_for(spec: ModelSpec) -> list[Check]:
    """An additive or mixed model gets none, since its curves and group effects are not stored coefficients."""
    return [] if spec.entry.additive else [check for check in CHECKS if check.applies(spec)]


def caveats_of(fit: CheckedFit, checks: Sequence[Check], spec: ModelSpec) -> Iterator[Caveat]:
    found = [(check, own) for check in checks for own in check.findings(fit)]
    kept = without_echoes((own for _, own in found), fit.context.moments)
    for check in checks:
        ours = {id(own) for source, own in found if source is check}
        yield from check.caveats(fit, [own for own in kept if id(own) in ours], spec)
