"""Under exactly-once, does a consumer of committed data see every output once and in order, through any fault?

Usage: python benchmarks/faults_exactly_once.py [FAULTS]           on one node, by default 100
       python benchmarks/faults_exactly_once.py FAULTS cluster     on three; needs what faults_cluster.py does
"""

import random
import sys
import tempfile
from pathlib import Path

import common  # noqa: F401

# Of every 20 faults, in the order of TRANSACTION_FAULTS.
SHARES = (3, 2, 1, 1, 1, 1, 2, 3, 3, 3)

if __name__ == "__main__":
    from faults_cluster import drawn

    from support.cluster import QUICK, run_isolated
    from support.faults import TRANSACTION_FAULTS, run_suite

    count, draw = int(sys.argv[1]) if sys.argv[1:] else 100, random.Random(0)
    kinds = [fault for fault, share in zip(TRANSACTION_FAULTS, SHARES, strict=True) for _ in range(share)]
    faults = [fault for _ in range(0, count, len(kinds)) for fault in draw.sample(kinds, len(kinds))][:count]
    with tempfile.TemporaryDirectory() as folder:
        if sys.argv[2:] == ["cluster"]:
            # Every other fault strikes the transaction coordinator.
            struck = [
                (own[0], own[1] if at % 2 else "__transaction_state", own[2]) for at, own in enumerate(drawn(count))
            ]
            plan = {"faults": struck, "worker_kills": 1, "properties": QUICK, "guarantee": "exactly-once"}
            sys.exit(run_isolated(folder, plan))
        run_suite(Path(folder), [("nig", 3, 2, "exactly-once")], faults, say=lambda line: print(line, flush=True))
    print("all checks passed")
