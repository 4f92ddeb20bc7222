"""The manual's table of refused combinations lists exactly the pairs of settings that a config is refused for."""

import re
from itertools import combinations, product

from streambma import InputError
from streambma.config.methods.registry import METHODS
from streambma.config.pipeline import Config, without_broker
from support.data import ROOT

# By the name that the table uses. The formula's terms are joined.
SETTINGS = {
    **{name: {"model": {"method": name}} for name in METHODS},
    "forgetting": {"model": {"forgetting": 0.9}},
    "rolling_windows": {"model": {"rolling_windows": 3}},
    "half_life": {"model": {"half_life": 60}},
    "records.id": {"records": {"id": "id"}},
    "keep_rows": {"model": {"keep_rows": 0}},
    "cluster": {"model": {"cluster": "site"}},
    "sampling_weights": {"model": {"sampling_weights": "s"}},
    "robust": {"model": {"robust": True}},
    "weights": {"model": {"weights": "w"}},
    "quasi": {"model": {"quasi": True}},
    "prior": {"model": {"prior": "g"}},
    "missing": {"model": {"missing": "indicator"}},
    "each()": {"terms": ["each(site)"]},
    "ordinal": {"model": {"family": "ordinal", "levels": {"y": [0, 1, 2]}}},
    "group_by": {"window": {"group_by": "key"}},
    "seconds": {"window": {"seconds": 60}},
    "initial_state": {"initial_state": "history.state"},
}


def is_refused(pair):
    config = {"model": {"family": "gaussian" if "nig" in pair else "poisson"}, "terms": ["x"]}
    for name in pair:
        for table, values in SETTINGS[name].items():
            known = config.get(table, type(values)())
            config[table] = known | values if isinstance(values, dict) else known + values
    config["model"]["formula"] = "y ~ " + " + ".join(config.pop("terms"))
    try:
        Config.checked(without_broker(config))
    except InputError:
        return True
    return False


def test_the_table_is_whole_and_true():
    pairs = (pair for pair in combinations(SETTINGS, 2) if not set(pair) <= set(METHODS))
    refused = {frozenset(pair) for pair in pairs if is_refused(pair)}
    rows = re.findall(r"^\|(.*?)\|(.*?)\|.*\|$", (ROOT / "docs/reference/combinations.md").read_text(), re.MULTILINE)
    names = [[[name for name in re.findall(r"`(.*?)`", cell) if name in SETTINGS] for cell in row] for row in rows]
    assert {frozenset(pair) for row in names for pair in product(*row)} == refused
