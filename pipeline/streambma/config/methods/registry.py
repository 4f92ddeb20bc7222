"""The methods by name, and which one a model gets."""

from typing import Any

from streambma.config.methods import glm, nig, smc
from streambma.config.methods.entry import MethodEntry
from streambma.config.methods.settings import CommonSettings
from streambma.formula.parsing import parse_formula

METHODS: dict[str, MethodEntry[Any]] = {
    "adaptive": glm.ADAPTIVE,
    "nig": nig.NIG,
    "offline": glm.OFFLINE,
    "online1": glm.ONLINE1,
    "online2": glm.ONLINE2,
    "changing": glm.CHANGING,
    "smc": smc.SMC,
}


def able(ability: str) -> list[str]:
    """The names of the methods that have this ability, which is a flag of `MethodEntry`."""
    return [name for name, entry in METHODS.items() if getattr(entry, ability)]


def is_additive(spec: CommonSettings) -> bool:
    return any(term.penalised for term in parse_formula(spec.formula, ()).terms)


def choose(spec: CommonSettings, asked: str) -> str:
    """The method that was `asked` for or, under "auto", the first that can fit the model."""
    if asked == "auto":
        asked = able("additive")[0] if is_additive(spec) else next(iter(METHODS))
    # Under least squares every method that averages is exact, and so they are all one.
    return able("exact")[0] if spec.distribution.least_squares and not METHODS[asked].additive else asked
