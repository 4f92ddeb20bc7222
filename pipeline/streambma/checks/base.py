"""What a check offers."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence

from streambma.checks.expansion import ExpandedRows
from streambma.checks.findings import Finding
from streambma.checks.fitting import CheckedFit
from streambma.checks.sums import Sum
from streambma.config.model import ModelSpec
from streambma.results import Caveat


class Check(ABC):
    """One way in which a model can fail to fit. Its sums are stored, merged and aged with no further code."""

    def applies(self, spec: ModelSpec) -> bool:
        """It must depend only on settings that a stored state cannot change, or its sums would lack some rows."""
        return True

    def record(self, rows: ExpandedRows) -> dict[str, Sum]:
        """Its sums over these rows, under names of its own. Those of the fit and of the bins are always kept."""
        return {}

    def findings(self, fit: CheckedFit) -> Iterable[Finding]:
        """The columns that the model lacks, if it looks for any. They are weighed against the other checks' first."""
        return ()

    @abstractmethod
    def caveats(self, fit: CheckedFit, findings: Sequence[Finding], spec: ModelSpec) -> Iterable[Caveat]:
        """Each names its terms, and says what to write. `findings` are those of its own that stand, largest first."""


def listed(parts: Sequence[str]) -> str:
    """Such as "a, b and c"."""
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))
