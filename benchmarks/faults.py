"""Do the figures survive faults? Three workers for each method go through 54, on a local Apache Kafka.

Usage: python benchmarks/faults.py [SEED]
"""

import os
import sys
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

import random
import tempfile

CASES = [("adaptive", 6), ("nig", 6), ("online2", 6), ("smc", 6)]
ROUNDS, MORE_KILLS = 4, 6

if __name__ == "__main__":
    from support.faults import FAULTS, run_suite

    seed = int(sys.argv[1]) if len(sys.argv) > 1 else 0
    faults = [*FAULTS * ROUNDS, *["sigkill"] * MORE_KILLS]
    random.Random(seed).shuffle(faults)
    with tempfile.TemporaryDirectory() as folder:
        run_suite(Path(folder), CASES, faults, seed, lambda line: print(line, flush=True))
    print(f"all checks passed after {len(faults)} faults")
