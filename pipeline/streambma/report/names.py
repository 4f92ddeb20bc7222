"""An update's terms, levels and outcome in a reader's words, with the names and units that its config gives."""

import re
from collections.abc import Mapping
from functools import cached_property, lru_cache
from typing import NamedTuple

from streambma.errors import InputError
from streambma.families import FAMILIES, family_class
from streambma.formula.parsing import parse_formula
from streambma.formula.syntax import Call, render
from streambma.formula.terms.expanded import BendTerm, ExpandedTerm, WiggleTerm
from streambma.report import tables
from streambma.report.tables import Record

# What each kind of ratio is a ratio of.
_QUANTITIES = {"odds ratio": "odds", "rate ratio": "rate", "hazard ratio": "hazard", "ratio of means": "mean"}
# Calls that say how a column enters the model, and leave it the same thing to a reader.
_WRAPPER = re.compile(r"(?:factor|as\.factor|relevel|s|curve|poly|ns|bs)\(([^(),]+|\w+\([^(),]+\))(?:,.*)?\)")
# A unit such as "years" or "miles", whose singular just lacks the s.
_PLURAL = re.compile(r"[a-z]{3,}s(?<!ss)(?<!us)(?<!ies)(?<!hes)")


class Level(NamedTuple):
    """`baseline` is None if every level of the factor has a coefficient."""

    variable: str
    level: str
    baseline: str | None


class Parts(NamedTuple):
    """What a coefficient multiplies. One that is `basis` is part of a curve, and has no meaning by itself."""

    levels: list[Level]
    numbers: list[str]
    outcome: str | None
    basis: bool


class _Shape(NamedTuple):
    response: str
    # By term: its variables.
    variables: Mapping[str, list[str]]
    known: frozenset[str]
    expanded: frozenset[str]
    # The curve(x) that each of its nested terms belongs to.
    curves: Mapping[str, str]


@lru_cache(maxsize=8)
def _shape(formula: str) -> _Shape:
    try:
        parsed = parse_formula(formula)
    except InputError:
        # A later release may write a formula that this one cannot read.
        return _Shape(formula.partition(" ~")[0], {}, frozenset(), frozenset(), {})
    variables, expanded, curves = dict[str, list[str]](), set[str](), dict[str, str]()
    for term in parsed.terms:
        own = term.expanders if isinstance(term, ExpandedTerm) else {}
        variables[term.text()] = [own[part].name if part in own else render(part) for part in term.variables]
        expanded |= {term.text()} if own else set()
        if isinstance(bend := term.bend if isinstance(term, WiggleTerm) else term, BendTerm):
            curves |= {term.text(): bend.text(), bend.line.text(): bend.text()}
    response = parsed.response
    if isinstance(response, Call) and response.function in ("Surv", "cbind"):
        response = response.arguments[-1 if response.function == "Surv" else 0]
    known = frozenset(part for parts in variables.values() for part in parts)
    return _Shape(render(response), variables, known, frozenset(expanded), curves)


def _with_levels(variables: list[str], name: str) -> list[tuple[str, str | None]]:
    """Each variable of a coefficient's name, such as `age:sex[m]`, with its level if it has one."""
    if name == ":".join(variables):
        return [(variable, None) for variable in variables]
    found = re.fullmatch(":".join(rf"{re.escape(own)}(?:\[(.*)\])?" for own in variables), name, re.DOTALL)
    return list(zip(variables, found.groups(), strict=True)) if found else []


class Names:
    def __init__(self, update: Record) -> None:
        self._update, self._shape = update, _shape(update["formula"])
        self._labels = {label["column"]: label for label in update.get("labels", ())}

    def variables(self, term: str) -> list[str]:
        return self._shape.variables.get(term, [term])

    def group(self, term: str) -> str:
        """The term, or the curve(x) of which it is a part."""
        return self._shape.curves.get(term, term)

    def is_curve(self, term: str) -> bool:
        return term in self._shape.expanded or term in self._shape.curves

    def term(self, term: str) -> str:
        if term not in self._shape.variables and (each := re.fullmatch(r"(.+?)\[(.*)\]", term, re.DOTALL)):
            return f"{self.variable(each[1])} is {self.level(each[1], each[2])}"
        return " × ".join(map(self.variable, self.variables(term)))

    def part(self, term: str) -> str:
        """As `term`, but telling the nested terms of a curve(x) apart."""
        if (curve := self._shape.curves.get(term)) is None:
            return self.term(term)
        return (
            f"{self.term(curve)} ({'bend' if term == curve else 'wiggle' if term in self._shape.expanded else 'line'})"
        )

    def marginal(self, name: str) -> str:
        """A marginal effect is named by a variable, then any level, and then any outcome or time in brackets."""
        ends = [len(name), *(found.start() for found in re.finditer(r"\[| \(", name))]
        variable = next((name[:end] for end in ends if name[:end] in self._shape.known), None)
        if variable is None or not (
            found := re.fullmatch(r"(?:\[(.*)\])?( \(.*\))?", name[len(variable) :], re.DOTALL)
        ):
            return name
        levels = [self.level(variable, own) for own in (found[1], self._update["baselines"].get(variable)) if own]
        case = " against ".join(levels) or f"per {self.amount(variable, 1)}"
        return f"{self.variable(variable)}, {case}{found[2] or ''}"

    def variable(self, text: str) -> str:
        if gap := re.fullmatch(r"missing\((.*)\)", text):
            return f"{self.variable(gap[1])} is missing"
        if label := self._label(text):
            return str(label["name"] or label["column"])
        return re.sub(r"[\w.]+(?![\w.(])", lambda word: self._labels.get(word[0], {}).get("name") or word[0], text)

    def unit(self, variable: str) -> str:
        return str(self._label(variable).get("unit") or "")

    def amount(self, variable: str, value: float) -> str:
        """Such as "20 years"."""
        unit = self.unit(variable)
        return f"{tables.number(value)} {unit[:-1] if value == 1 and _PLURAL.fullmatch(unit) else unit}".strip()

    def level(self, variable: str, level: str) -> str:
        named = self._label(variable).get("levels", {}).get(level)
        return str(named or f"{level} {self.unit(variable)}".rstrip())

    def condition(self, variable: str, level: str) -> str:
        """Such as "among women", or for a level with no label, "where sex is f"."""
        if level in self._label(variable).get("levels", {}):
            return f"among {self.level(variable, level)}"
        return f"where {self.variable(variable)} is {self.level(variable, level)}"

    def parts(self, row: Record) -> Parts:
        term, variables, name = row["term"], self.variables(row["term"]), row["name"]
        outcomes = self._update["outcomes"] if self._by_outcome else ()
        outcome = max((own for own in outcomes if name.endswith(f" ({own})")), key=len, default=None)
        name = name if outcome is None else name.removesuffix(f" ({outcome})")
        # The slope of imputed values, missing(x):x, means as little by itself as a curve's column.
        basis = self.is_curve(term) or name.startswith(f"{term}:")
        pairs = [] if basis else _with_levels(variables, name)
        levels = [Level(own, level, self._baseline(term, own)) for own, level in pairs if level is not None]
        # A product has no step of its own, and is told for one unit of its numbers.
        has_step = len(pairs) > 1 or row["name"] in self._update["steps"]
        numbers = [own for own, level in pairs if level is None and has_step]
        return Parts(levels, numbers, outcome, basis)

    def quantity(self, outcome: str | None = None) -> str:
        """What an effect raises or lowers, such as "the odds of death"."""
        update, response = self._update, self._shape.response
        what = self.variable(response)
        if self._by_outcome and update["outcomes"]:
            chosen = "each outcome" if outcome is None else self.level(response, outcome)
            what += f" being {chosen} rather than {self.level(response, update['outcomes'][0])}"
        elif update["outcomes"]:
            what = f"a higher grade of {what}"
        elif (event := update["event"]) and event.lower() not in (response.lower(), "1", "true", "yes"):
            what = self._label(response).get("levels", {}).get(event) or f"{what} being {event}"
        if update["link"] == "identity":
            return what
        return f"the {_QUANTITIES.get(tables.ratio_name(update) or '', update['link'])} of {what}"

    @property
    def verb(self) -> str:
        """The form of "to be" that goes with `quantity`."""
        return "are" if tables.ratio_name(self._update) == "odds ratio" else "is"

    @property
    def response_unit(self) -> str:
        return self.unit(self._shape.response) if self._update["link"] == "identity" else ""

    def outcomes_text(self) -> str:
        """For a response with several outcomes, a sentence on how they are compared."""
        outcomes = [self.level(self._shape.response, own) for own in self._update["outcomes"]]
        if outcomes and self._by_outcome:
            return f"Each outcome is compared with the baseline outcome, {outcomes[0]}."
        return f"The grades, from lowest to highest, are {', '.join(outcomes)}." if outcomes else ""

    def outcome(self, outcome: str) -> str:
        """Such as "fatal rather than none"."""
        return " rather than ".join(
            self.level(self._shape.response, own) for own in (outcome, self._update["outcomes"][0])
        )

    def _baseline(self, term: str, variable: str) -> str | None:
        """In `nation + nation:uvb` every nation has a slope of its own, and none is compared with another."""
        baseline: str | None = self._update["baselines"].get(variable)
        return None if f"{variable}[{baseline}]" in self._first_names.get(term, "") else baseline

    @cached_property
    def _first_names(self) -> dict[str, str]:
        """By term, its first coefficient's name, which has the first level that is coded of each factor."""
        return {row["term"]: row["name"] for row in reversed(self._update["coefficients"])}

    @property
    def _by_outcome(self) -> bool:
        return self._update["family"] in FAMILIES and family_class(self._update["family"]).slopes_by_outcome

    def _label(self, variable: str) -> Record:
        if variable not in self._labels and (wrapped := _WRAPPER.fullmatch(variable)):
            return self._labels.get(wrapped[1]) or {"column": self.variable(wrapped[1]), "name": None}
        found: Record = self._labels.get(variable, {})
        return found
