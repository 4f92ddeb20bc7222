"""The settings of the `smc` method."""

from typing import Annotated

from pydantic import Field

from streambma.engine.methods.settings import Positive, SelectionSettings
from streambma.features.formula import parse_formula
from streambma.settings import Settings


class SmcSettings(Settings):
    particles: Annotated[int, Field(ge=100, le=20_000)] = 1000
    warmup_rows: Annotated[int, Field(ge=10, le=100_000)] = 500
    validation_rows: Annotated[int, Field(ge=1)] = 100
    row_limit: Annotated[int, Field(ge=100)] = 100_000
    sd_scale: Positive | None = None


def needs_smc(formula: str) -> bool:
    parsed = parse_formula(formula, ())
    return bool(parsed.smooths or parsed.random)


def smc_problem(settings: Settings, formula: str, family: str, method: str) -> str | None:
    """Why a model's settings do not suit its method, as far as `smc` is concerned."""
    if method != "smc":
        return "s() and (... | group) terms need method smc, or auto" if needs_smc(formula) else None
    if family == "gamma":
        return "method smc, which fits s() and (... | group) terms, takes family gaussian, binomial or poisson"
    fields = type(settings).model_fields
    for name in ("quasi", *SelectionSettings.model_fields):
        if getattr(settings, name) != fields[name].get_default(call_default_factory=True):
            return f"method smc fits the one full model by its exact likelihood, so it does not take {name}"
    return None
