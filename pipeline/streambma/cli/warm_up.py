"""Small jobs that between them call every compiled kernel."""

import io
import json
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import fastavro
import numpy as np

from streambma.codecs import codec_for
from streambma.config.model import ModelSpec
from streambma.config.pipeline import KafkaSpec
from streambma.families import FAMILIES, family_class
from streambma.numerics.weighted import centred_sums
from streambma.stream.session import Session

_ROWS, _WINDOW_ROWS = 400, 200
_EVENTS = {"family": "binomial"}
_MODELS: list[dict[str, Any]] = [
    *({"family": name, "link": link} for name in FAMILIES for link in family_class(name).links),
    *({"prior": prior, "draws": 100} for prior in ("hyper-g", "ridge", "lasso", "ssvs")),
    {"prior": "g", "sampler": "reversible-jump", "draws": 100},
    _EVENTS | {"enumerate_up_to": 0, "mc3_steps": 100},
    _EVENTS | {"cluster": "g"},
    *(_EVENTS | {"method": method} for method in ("online2", "changing")),
    *({"family": name, "method": "smc", "particles": 100, "warmup_rows": 100} for name in ("gaussian", "binomial")),
]


def warm_up_jobs() -> list[Callable[[], None]]:
    return [*(partial(_fit, settings) for settings in _MODELS), _decode, _fold]


def _fit(settings: dict[str, Any]) -> None:
    random, family = np.random.default_rng(0), family_class(settings.get("family", "gaussian"))
    columns = {name: random.random(_ROWS).tolist() for name in "abt"} | {"g": random.integers(0, 40, _ROWS).tolist()}
    columns["y"] = (random.integers(0, 2, _ROWS) + family.free_dispersion).tolist()
    model = {"formula": "Surv(t, y) ~ a + b", "cut_points": [0.5]} if family.timed else {"formula": "y ~ a + b"}
    session = Session(ModelSpec.checked(model | {"keep_rows": 150} | settings))
    session.feed(columns, _WINDOW_ROWS)
    session.posterior()
    session.analysis().predict(columns, "average", 0.9, 1.0 if family.timed else None)


def _fold() -> None:
    """Compile the sums that only a large window needs."""
    centred_sums(np.ones((2, 2)), np.ones(2), np.ones((2, 2)), np.ones((2, 2)))


def _decode() -> None:
    """Compile the JSON decoder, and the Avro one for a record of plain fields and for one that holds a map."""
    list(codec_for(KafkaSpec.checked({"topics": ["rows"], "format": "json"})).decode([b'{"a": "b"}'], ["a"]))
    for kind, row in (
        ("double", 1.0),
        ("string", "a"),
        ({"type": "map", "values": ["double", "string"]}, {"a": 1.0, "b": "c"}),
    ):
        schema, message = {"type": "record", "name": "Row", "fields": [{"name": "values", "type": kind}]}, io.BytesIO()
        fastavro.schemaless_writer(message, schema, {"values": row})
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "row.avsc").write_text(json.dumps(schema))
            spec = KafkaSpec.checked({"topics": ["rows"], "schema_file": str(Path(folder, "row.avsc"))})
            names = ["values.a", "values.b"] if isinstance(row, dict) else ["values"]
            list(codec_for(spec, "rows", {}).decode([message.getvalue()] * _ROWS, names))
