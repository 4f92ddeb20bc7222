"""Do the figures survive faults? For each method, three workers on six partitions go through 52, on a local Kafka.

Usage: python benchmarks/faults.py [METHOD ...]
"""

import os
import sys
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

import random
import tempfile

PARTITIONS, ROUNDS = 6, 5

if __name__ == "__main__":
    from support.faults import FAULTS, MODELS, run_suite

    # A broker takes long to start, so its two faults come once each.
    faults = [fault for fault in FAULTS for _ in range(1 if fault.startswith("broker") else ROUNDS)]
    random.Random(0).shuffle(faults)
    cases = [(method, PARTITIONS) for method in sys.argv[1:] or MODELS]
    with tempfile.TemporaryDirectory() as folder:
        run_suite(Path(folder), cases, faults, say=lambda line: print(line, flush=True))
    print(f"all checks passed after {len(faults)} faults")
