"""Look at a model's first data, from a frame or from files, and settle what its settings leave open."""

from collections.abc import Callable, Sequence
from math import isnan

from streambma.config.from_data import resolve
from streambma.config.from_data.hints import hints
from streambma.config.from_data.knots import Placer
from streambma.config.from_data.outcomes import labelled_response, outcomes_seen, status_hints
from streambma.config.model import ModelSpec
from streambma.data.detect import Profile, match_columns
from streambma.data.response import read_response
from streambma.formula.parsing import has_dot
from streambma.results import Caveat
from streambma.values import cells
from streambma.values.reader import ColumnReader

_HINTING_ROWS = 10_000


class Survey:
    """Collects what a model's first rows show: `add` batches until there are `enough`, then take the completed `spec`.

    `names` are the data's columns, and `place` names the data in messages. `categories` gives a categorical column's
    levels.
    """

    def __init__(
        self, spec: ModelSpec, names: Sequence[str], place: str, categories: Callable[[str], tuple[str, ...] | None]
    ) -> None:
        self._has_dot, self._place = has_dot(spec.formula), place
        self._spec = resolve.expand_dot(spec, names, place)
        self._coding = coding = self._spec.coding()
        self.columns = coding.columns
        own = match_columns(self.columns, names, place)
        # A rare word among numbers decides whether these can hold a label.
        worded = {use.column for use in coding.uses if any(map(isnan, map(cells.to_number, use.listed)))}
        self._compared = worded - spec.levels.keys()
        wanted = [*resolve.undecided_columns(self._spec), *(use.column for use in coding.uses)]
        thorough = {*self._compared, labelled_response(self._spec)}
        self.profiles = {name: Profile(name in thorough, categories(own[name])) for name in dict.fromkeys(wanted)}
        self._placer = Placer(self._spec)
        self._first: cells.Columns | None = None
        self._proportions = spec.proportions

    def add(self, columns: cells.Columns) -> None:
        known = self._coding.known_values(columns)
        for name, profile in self.profiles.items():
            profile.add(known[name])
        self._placer.add(known)
        if self._first is None:
            self._first = columns
        if self._coding.takes_proportions and not self._proportions:
            shares = read_response(ColumnReader(known), self._coding).values
            self._proportions = bool(((shares > 0) & (shares < 1)).any())

    @property
    def enough(self) -> bool:
        """Whether enough rows have been seen to tell each column's type, and to place any knots."""
        spec, profiles = self._spec, self.profiles
        if self._placer.needed:
            return False
        response = profiles.get(self._coding.response_column or "") if not spec.outcomes[1:] else None
        if response and (response.is_text or response.thorough) and len(outcomes_seen(response)) < 2:
            return False
        unseen = any(profiles[name].empty for name in resolve.undecided_columns(spec))
        return not unseen and all(profiles[name].words for name in self._compared)

    def spec(self) -> ModelSpec:
        """The settings, completed from the rows that were added. Raises InputError if a column cannot be used."""
        spec = self._spec.changed(proportions=self._proportions)
        return self._placer.spec(resolve.declare(spec, self.profiles, self._place, dot=self._has_dot))

    def hints(self, spec: ModelSpec, columns: cells.Columns | None = None) -> tuple[Caveat, ...]:
        """Hints about the first batch or, if given, about `columns`. `spec` is the completed settings."""
        rows = _HINTING_ROWS if columns is None else len(columns[self.columns[0]])
        columns = columns or self._first
        found = hints(spec.coding(), columns, rows, has_dot=self._has_dot) if columns else ()
        return tuple(
            {hint.message: hint for hint in [*status_hints(self._spec, spec), *self._placer.hints, *found]}.values()
        )
