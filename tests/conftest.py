import os

# Before NumPy loads: on small matrices BLAS threads only crowd out the brokers and workers.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from support.broker import broker  # noqa: F401
from support.pipeline import pipeline  # noqa: F401
