"""A key's model in the form that is published: its predictor and settings, and no rows or sums of rows.

The bytes are a `PublishedModel` in the stored form of `state/format.py`, compressed by Zstandard.
"""

from dataclasses import dataclass, fields, replace
from functools import lru_cache

import numpy as np
import zstandard

from streambma.analysis.analysis import Analysis
from streambma.analysis.predictor import Predictor
from streambma.arrays import Floats, Ints
from streambma.config.model import ModelSpec
from streambma.data.coding import Levels
from streambma.design import matrices
from streambma.design.first_gaps import FirstGaps
from streambma.design.layout import DesignLayout
from streambma.inference.basis import Basis
from streambma.inference.predictive import Predictive
from streambma.inference.wiring import Fill
from streambma.serving.models import Model
from streambma.state import format as state_format


@dataclass(frozen=True)
class Standing:
    """Where a model stands in its pipeline.

    It is `complete` if every key in its partition of the summaries has had a model published by this deployment.
    """

    update_id: str
    deployment: int
    group_by: str | None
    # The query that made the rows which it has learned.
    query: str | None
    partitions: int
    complete: bool


@dataclass(frozen=True)
class StoredBasis:
    """The fields of a `Basis`, but for the wiring, which follows from the layout, and the fill."""

    columns: Ints
    terms: Ints
    parents: Ints
    starts: Ints
    constant: Ints
    aliased: Ints
    underdetermined: bool
    singular: bool
    centre: Floats
    unit: Floats


@dataclass(frozen=True)
class PublishedModel:
    standing: Standing
    spec: ModelSpec
    levels: Levels
    unused: Levels
    # Each factor's levels that are among `levels`, but have no effect to predict with.
    unseen: Levels
    # As in `Family`.
    own: tuple[float, ...]
    basis: StoredBasis
    # The arrays of the basis's `Fill`, if it has one.
    fill: tuple[Floats, ...]
    posterior: Predictive
    first_gaps: FirstGaps | None = None
    stored_as = "Model"


def dump(analysis: Analysis, standing: Standing) -> bytes:
    predictor, layout = analysis.predictor(), analysis.layout
    model = PublishedModel(
        standing,
        analysis.engine.spec,
        layout.levels,
        layout.unused_levels,
        _without(layout.levels, predictor.seen),
        predictor.family.own,
        StoredBasis(*(getattr(predictor.basis, field.name) for field in fields(StoredBasis))),
        tuple(map(np.asarray, predictor.basis.fill or ())),
        predictor.posterior,
        predictor.first_gaps,
    )
    return zstandard.compress(state_format.dump(model))


def load(data: bytes, place: str) -> tuple[Standing, Model]:
    """Raises InputError at bytes that are no model, or are a later release's."""
    try:
        stored = state_format.load(zstandard.decompress(data), PublishedModel, place)
    except zstandard.ZstdError as error:
        raise state_format.Unreadable(f"{place} is not a streambma model") from error
    layout = _layout(stored.spec.model_dump_json(), stored.levels, stored.unused)
    fill = Fill(*stored.fill) if stored.fill else None  # type: ignore[arg-type]
    basis = Basis(**vars(stored.basis), wiring=matrices.wiring(layout), fill=fill)
    family = replace(layout.coding.family, own=stored.own)
    predictor = Predictor(
        layout, _without(stored.levels, stored.unseen), family, basis, stored.posterior, stored.first_gaps
    )
    return stored.standing, Model(stored.spec, layout, lambda: predictor, stored.standing.update_id)


def _without(levels: Levels, others: Levels) -> Levels:
    pairs = zip(levels, map(set, others), strict=True)
    return tuple(tuple(level for level in names if level not in left_out) for names, left_out in pairs)


@lru_cache(maxsize=32)
def _layout(settings: str, levels: Levels, unused: Levels) -> DesignLayout:
    """Most keys, and a key's successive models, share one."""
    return DesignLayout(ModelSpec.model_validate_json(settings).coding(), levels, unused)
