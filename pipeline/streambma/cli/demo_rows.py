"""The demo's rows: real crash records, and then simulated ones in which airbags turn faulty."""

import csv
import gzip
import warnings
from collections import Counter
from datetime import date, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from streambma.config.pipeline import Config
from streambma.model import OnlineBMA

Row = dict[str, Any]

SIMULATED_FROM, FAULT_FROM = date(2003, 1, 1), date(2004, 3, 1)
FAULT_RATIO = 5
_SIMULATED_DAYS, _ROWS_A_DAY = 1096, 12


def real_rows(path: Path) -> list[Row]:
    """The records give only their year, so each year's are spread evenly over it, in the file's order."""
    with gzip.open(path, "rt", encoding="utf-8", newline="") as file:
        rows: list[Row] = list(csv.DictReader(file))
    sizes, seen = Counter(row["yearacc"] for row in rows), Counter[str]()
    for row in rows:
        year = row["yearacc"]
        row["date"] = str(date(int(year), 1, 1) + timedelta(days=365 * seen[year] // sizes[year]))
        seen[year] += 1
        # No belted occupant died at the lowest speed, so by itself that class would be separated.
        if row["dvcat"] in ("1-9km/h", "10-24"):
            row["dvcat"] = "1-24"
    return rows


def simulated_rows(config: Config, real: list[Row], seed: int = 0) -> list[Row]:
    """Occupants drawn from the real records, who die as a model of those records predicts.

    From `FAULT_FROM` on, an airbag multiplies the odds of death by `FAULT_RATIO`.
    """
    random, model = np.random.default_rng(seed), OnlineBMA(**config.model.model_dump())
    with warnings.catch_warnings(action="ignore"):
        model.update(columns_of(real))
    usable = [row for at, row in enumerate(real) if at not in model.rejections]
    drawn = random.integers(len(usable), size=_SIMULATED_DAYS * _ROWS_A_DAY)
    rows = [
        usable[index] | {"date": str(SIMULATED_FROM + timedelta(days=at // _ROWS_A_DAY))}
        for at, index in enumerate(drawn)
    ]
    chance = model.predict(columns_of(rows))
    faulty = [row["airbag"] == "airbag" and row["date"] >= str(FAULT_FROM) for row in rows]
    odds = chance / (1 - chance) * np.where(faulty, FAULT_RATIO, 1)
    died = random.random(len(rows)) < odds / (1 + odds)
    return [row | {"dead": "dead" if dead else "alive"} for row, dead in zip(rows, died, strict=True)]


def columns_of(rows: list[Row]) -> dict[str, list[Any]]:
    return {name: [row[name] for row in rows] for name in rows[0]}
