"""Earlier releases: their code from the git history, and the pipelines that they left on Kafka."""

import os
import subprocess
from pathlib import Path

from support.data import ROOT
from support.oracle import simulate

# By the version of the state format that each wrote.
RELEASES = {"v1": "0a30fec", "v2": "0c13175"}
_BASE = {"formula": "y ~ x0 + x1 + g", "family": "binomial", "levels": {"g": ["a", "b", "c"]}}
# A pipeline's tables, the releases that could run it, and how far its figures may be from an exact fit, in sds.
PIPELINES = {
    "adaptive": ({"model": _BASE, "window": {"rows": 70}}, ("v1", "v2"), 1e-3),
    "clusters-and-keys": (
        {"model": _BASE | {"cluster": "site", "keep_rows": 200}, "window": {"rows": 70, "group_by": "k"}},
        ("v2",),
        0.25,
    ),
    "records": (
        {"model": _BASE | {"family": "gaussian"}, "window": {"rows": 70}, "records": {"id": "id"}},
        ("v2",),
        1e-6,
    ),
}
ROWS_BEFORE, ROWS = 1000, 1600


def feed_of(tables):
    """All the rows of a pipeline. The release read the first ROWS_BEFORE, and later ones repeat some of their ids."""
    frame = simulate(tables["model"]["family"], ROWS)[["y", "x0", "x1", "g"]]
    return frame.assign(id=frame.index % 1400, site=frame.index * 7 % 90, k=["n", "n", "s", "s"] * (ROWS // 4))


def produce(pipeline, frame):
    """To two partitions, keyed by id."""
    for partition in range(2):
        rows = frame[frame["id"] % 2 == partition].to_dict("records")
        pipeline.produce([(str(row["id"]).encode(), row) for row in rows], partition)


def environment_of(commit):
    """In which Python runs that commit's code. It is unpacked once, so that its kernels stay compiled."""
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "streambma", "releases", commit)
    if not (folder / "pipeline").exists():
        folder.mkdir(parents=True, exist_ok=True)
        archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True, check=True).stdout
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return os.environ | {"PYTHONPATH": str(folder / "pipeline")}
