"""Build the `smc` method from a model's settings."""

from typing import Any

from streambma.engine.spec import ModelSpec
from streambma.features.layout import DesignLayout
from streambma.inference.families import LINKS
from streambma.inference.method import Method
from streambma.inference.methods.smc.design import AdditiveModel, RandomSpec, SmoothSpec
from streambma.inference.methods.smc.method import Smc


def build_smc(spec: ModelSpec) -> Method[Any]:
    coding = spec.coding()
    formula = coding.formula
    model = AdditiveModel(
        family=LINKS[spec.family][spec.chosen_link],
        term_names=tuple(DesignLayout(coding, coding.declared_levels).term_names),
        smooths=tuple(SmoothSpec(place, term.size, term.bounds) for place, term in formula.smooths.items()),
        random=tuple(
            RandomSpec(place, term.intercept, term.effects)
            for place, term in enumerate(formula.random, len(formula.terms))
        ),
        sd_scale=spec.sd_scale,
        slope_sd=spec.prior_sd if spec.prior == "normal" else None,
    )
    return Smc(model, spec.particles, spec.warmup_rows, spec.validation_rows, spec.row_limit, spec.credible_level)
