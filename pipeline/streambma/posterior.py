"""The posterior as the Python API gives it."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from streambma.results import Update

if TYPE_CHECKING:
    import pandas


@dataclass(frozen=True, kw_only=True)
class Posterior(Update):
    """The model-averaged posterior after `n` rows. It has the fields of an update, and can show itself."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle from an earlier release lacks the fields that have come since, which get their defaults."""
        vars(self).update(vars(Update(**state)))

    def to_frame(self) -> "pandas.DataFrame":
        """A row for each coefficient, with the figures that the pages show. Needs pandas."""
        import pandas

        from streambma.report.coefficients import tidy

        header, *rows = tidy(self.to_dict())
        return pandas.DataFrame(rows, columns=header)

    def __str__(self) -> str:
        from streambma.report.terminal import posterior_text

        return posterior_text(self.to_dict())

    def _repr_html_(self) -> str:
        from streambma.report.html import notebook

        return notebook(self.to_dict())
