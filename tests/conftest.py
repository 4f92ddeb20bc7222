import os

# Before NumPy loads: on small matrices BLAS threads only crowd out the brokers and workers.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from support.broker import broker  # noqa: F401
from support.pipeline import pipeline  # noqa: F401

# Folders and files that `make quick` leaves out.
SLOW = (
    "cli/",
    "docs/test_tutorials",
    "monitor/test_excess",
    "infra/",
    "inference/methods/nig/test_commands",
    "inference/methods/nig/test_memory",
    "inference/methods/smc/test_references",
    "inference/methods/smc/test_streams",
    "inference/methods/test_any_order",
    "inference/methods/test_papers",
    "inference/test_clusters",
    "inference/test_prediction",
    "kafka/test_records",
    "report/test_pages",
)


def pytest_collection_modifyitems(items):
    for item in items:
        if item.nodeid.removeprefix("tests/").startswith(SLOW):
            item.add_marker("slow")
