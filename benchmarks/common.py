"""Imported first by a benchmark: one BLAS thread, the tests' data and oracles on the path, and timing."""

import os
import statistics
import sys
import time
from contextlib import contextmanager
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))


@contextmanager
def broker():
    """The address in STREAMBMA_TEST_BROKERS, as for the tests, or else that of a new Apache Kafka."""
    from support.broker import LocalKafka

    if address := os.environ.get("STREAMBMA_TEST_BROKERS"):
        yield address
    else:
        with LocalKafka() as kafka:
            yield kafka.address


def medians(*jobs, repeats=3, turn=2.0):
    """Each job's median seconds and last result. The jobs take turns, so that the machine's drift falls on all.

    A short job runs again and again for `turn` seconds, and its mean counts, as a long one's does.
    """
    seconds, results = [[] for _ in jobs], [None] * len(jobs)
    for _ in range(repeats):
        for index, job in enumerate(jobs):
            started, runs = time.perf_counter(), 0
            while not runs or time.perf_counter() - started < turn:
                results[index], runs = job(), runs + 1
            seconds[index].append((time.perf_counter() - started) / runs)
    return [(statistics.median(taken), result) for taken, result in zip(seconds, results, strict=True)]


def beside_parts(work, parts, *jobs, repeats=3, slices=10):
    """As `medians`, where the first job is `work` on each of `parts`, and the others are much shorter.

    Each of those runs once after every tenth of the parts, since the machine's speed changes within seconds.
    """
    seconds, done, results = [], [None] * len(parts), [None] * len(jobs)
    for _ in range(repeats):
        taken = [0.0] * (1 + len(jobs))
        for first in range(slices):
            started = time.perf_counter()
            done[first::slices] = map(work, parts[first::slices])
            taken[0] += time.perf_counter() - started
            for index, job in enumerate(jobs):
                started, results[index] = time.perf_counter(), job()
                taken[index + 1] += (time.perf_counter() - started) / slices
        seconds.append(taken)
    return list(zip(map(statistics.median, zip(*seconds, strict=True)), [done, *results], strict=True))


def verdict(work, detail, ratio, target, goal, *, at_most=False):
    """Print one row of the table of targets."""
    sign = -1 if at_most else 1
    status = "goal met" if sign * ratio >= sign * goal else "target met" if sign * ratio >= sign * target else "MISSED"
    print(f"{work}: {detail}: ratio {ratio:.3g} (target {target}, goal {goal}): {status}", flush=True)
