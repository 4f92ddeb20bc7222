"""The short fault suites: each kind of fault once. benchmarks/faults.py and faults_cluster.py are the long ones."""

import pytest

from support.broker import require_launcher
from support.cluster import QUICK, run_isolated
from support.crashing import TRANSACTION_STEPS
from support.faults import FAULTS, run_suite

pytestmark = [pytest.mark.kafka, pytest.mark.alone, pytest.mark.timeout(1500)]


def test_faults_change_no_figure(tmp_path):
    require_launcher()
    faults = [fault for fault in FAULTS if fault != "broker stop"]
    run_suite(tmp_path, [("adaptive", 6), ("nig", 6), ("online2", 1), ("smc", 1)], faults, say=print)


def test_under_exactly_once_faults_repeat_no_output(tmp_path):
    require_launcher()
    run_suite(tmp_path, [("nig", 2, 2, "exactly-once")], TRANSACTION_STEPS, say=print)


def test_workers_ride_out_the_loss_of_any_one_of_three_brokers(tmp_path):
    faults = [("kill", "{}.summaries", 0), ("freeze", "__consumer_offsets", 0), ("split", "{}.posteriors", 0)]
    assert run_isolated(tmp_path, {"faults": faults, "worker_kills": 1, "properties": QUICK}) == 0
