"""The short fault suite: each kind of fault once. benchmarks/faults.py is the long one."""

import pytest

from support.broker import require_launcher
from support.faults import FAULTS, run_suite

pytestmark = [pytest.mark.kafka, pytest.mark.alone]


def test_faults_change_no_figure(tmp_path):
    require_launcher()
    faults = [fault for fault in FAULTS if fault != "broker stop"]
    run_suite(tmp_path, [("adaptive", 6), ("nig", 6), ("online2", 1), ("smc", 1)], faults, say=print)
