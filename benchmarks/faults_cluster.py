"""Do workers ride out what three brokers ride out? Needs root, for a network namespace and nftables.

Usage: python benchmarks/faults_cluster.py [FAULTS]   broker faults, by default 100, with two worker kills each
       python benchmarks/faults_cluster.py stock      40 seconds of each kind, under Kafka's own failover times
"""

import os
import sys
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

import random
import tempfile

from support.cluster import FAULTS, QUICK, run_isolated

# Of every 20 faults, in the order of FAULTS. A rolling restart is three restarts.
SHARES = (4, 5, 5, 5, 1)
# The leader of the offsets topic is the group's coordinator.
TARGETS = ("{}.summaries", "{}.observations", "{}.posterior.changelog", "{}.posteriors", "__consumer_offsets")


def drawn(count):
    draw = random.Random(0)
    kinds = [fault for fault, share in zip(FAULTS, SHARES, strict=True) for _ in range(share)]
    order = [fault for _ in range(0, count, len(kinds)) for fault in draw.sample(kinds, len(kinds))][:count]
    # Half last until rows are counted without the node, and half end at a random moment of the failover.
    return [(fault, draw.choice(TARGETS), draw.choice([0, -round(draw.uniform(1, 6), 1)])) for fault in order]


if __name__ == "__main__":
    if sys.argv[1:] == ["stock"]:
        faults = [
            (fault, target, 40) for fault, target in zip(FAULTS[:4], (*TARGETS[:1] * 3, TARGETS[-1]), strict=True)
        ]
        plan = {"faults": faults, "worker_kills": 0, "properties": {}}
    else:
        plan = {"faults": drawn(int(sys.argv[1]) if sys.argv[1:] else 100), "worker_kills": 2, "properties": QUICK}
    with tempfile.TemporaryDirectory() as folder:
        sys.exit(run_isolated(folder, plan))
