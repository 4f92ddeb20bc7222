"""What the fork server of support/forking.py does once, so that no process forked from it has to."""

import streambma.cli.main
import streambma.files.learn
import streambma.kafka.runtime.worker
import streambma.report.terminal  # noqa: F401
from streambma.cli.warm_up import warm_up_jobs

for job in warm_up_jobs():
    job()
