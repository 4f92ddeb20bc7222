"""The response's distributions, one module each."""

from functools import cache
from pkgutil import resolve_name
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from streambma.families.base import Family

# By `model.family`. A family is imported when first used, so that listing the names needs no numba.
FAMILIES = {
    "gaussian": "gaussian:Gaussian",
    "binomial": "binomial:Binomial",
    "poisson": "poisson:Poisson",
    "gamma": "gamma:Gamma",
    "negative-binomial": "negative_binomial:NegativeBinomial",
    "ordinal": "ordinal:Ordinal",
    "multinomial": "multinomial:Multinomial",
    "survival": "survival:Survival",
}


@cache
def family_class(name: str) -> type["Family"]:
    kind: type[Family] = resolve_name(f"{__name__}.{FAMILIES[name]}")
    return kind
