"""Run two pipelines on three nodes through broker faults, in a network namespace made for the purpose.

The two workers of `steady` have no supervisor: none may exit. Those of `killed` are also killed, and replaced.
"""

import json
import os
import random
import shutil
import signal
import subprocess
import sys
import threading
import time
from collections import defaultdict
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from statistics import median

from confluent_kafka import KafkaException
from confluent_kafka.admin import AdminClient

from support.broker import ROOT, launch, require_launcher, unavailable

PARTITIONS, WORKERS = 4, 2
# "cut off" drops all of a node's packets. "split" drops only those between it and the other nodes, so that it
# goes on answering clients as if it still led.
FAULTS = ("kill", "freeze", "cut off", "split", "rolling restart")
# Brokers fail over in 3 seconds, not 9, so that a run holds more faults.
QUICK = {"broker.session.timeout.ms": 3000, "broker.heartbeat.interval.ms": 500}
_BROKER = {
    "group.min.session.timeout.ms": 1000,
    "log.cleaner.dedupe.buffer.size": 2 << 20,
    "log.cleaner.backoff.ms": 3000,
    # Leaders move back, too.
    "leader.imbalance.check.interval.seconds": 10,
}
_FIRST_GROUP = 61001


def _namespace():
    return str(Path("/proc/self/ns/net").readlink())


def run_isolated(folder, plan):
    """Run `plan`, the arguments of `run_suite`, in a process with a network of its own. Returns its exit code."""
    require_launcher()
    tools = all(map(shutil.which, ("unshare", "ip", "nft")))
    if not tools or subprocess.run(["unshare", "--net", "nft", "list", "tables"], capture_output=True).returncode:
        unavailable("network faults need root on Linux, with unshare, ip and nft")
    launch.resolve_classpath()
    path = os.pathsep.join([str(ROOT / "tests"), str(ROOT / "pipeline")])
    command = [sys.executable, "-m", "support.cluster", str(folder), json.dumps(plan), _namespace()]
    with subprocess.Popen(
        ["unshare", "--net", *command], env=os.environ | {"PYTHONPATH": path}, process_group=0
    ) as run:
        try:
            return run.wait()
        finally:
            with suppress(ProcessLookupError):
                os.killpg(run.pid, signal.SIGKILL)


class Cluster(launch.LocalCluster):
    def __init__(self, folder, properties):
        super().__init__(9092, folder, _BROKER | properties)
        for group, node in enumerate(self.nodes, _FIRST_GROUP):
            node.group = group

    def partitions(self, asking):
        """Each topic's partitions, as that node sees them."""
        admin = AdminClient({"bootstrap.servers": asking.address, "log_level": 0})
        return {name: list(topic.partitions.values()) for name, topic in admin.list_topics(timeout=5).topics.items()}

    def leader(self, topic):
        return self.nodes[self.partitions(self.nodes[0])[topic][0].leader - 1]

    def whole(self):
        """Whether every replica is in sync."""
        with suppress(KafkaException):
            topics = (partitions for node in self.nodes for partitions in self.partitions(node).values())
            if all(len(each.isrs) == 3 for partitions in topics for each in partitions):
                return True
        time.sleep(0.2)
        return False

    @contextmanager
    def without(self, node, fault):
        if fault in ("kill", "stop"):
            getattr(node, fault)()
            yield
            node.start()
        elif fault == "freeze":
            os.kill(node.pid, signal.SIGSTOP)
            yield
            os.kill(node.pid, signal.SIGCONT)
        else:
            others = [other for other in self.nodes if other is not node]
            rules = [f"meta skgid {node.group} drop", f"tcp dport {self._ports(node)} drop"]
            if fault == "split":
                rules = [f"meta skgid {node.group} tcp dport {self._ports(other)} drop" for other in others]
                rules += [f"meta skgid {other.group} tcp dport {self._ports(node)} drop" for other in others]
            chain = f"chain out {{ type filter hook output priority 0; {'; '.join(rules)}; }}"
            subprocess.run(["nft", "-f", "-"], input=f"table ip faults {{\n{chain}\n}}\n", text=True, check=True)
            yield
            subprocess.run(["nft", "delete", "table", "ip", "faults"], check=True)

    def _ports(self, node):
        return f"{{ {node.port}, {self.controller_ports[self.nodes.index(node)]} }}"


def run_suite(folder, faults, worker_kills, properties, seed=0, guarantee="at-least-once"):
    """Each fault is its kind, the topic whose leader it strikes, and the seconds that it lasts at least.

    If those are negative it lasts just so long, and may end in mid-failover. Otherwise `steady` must count new
    rows on every partition while the node is out. `worker_kills` go with each fault. Raises AssertionError.
    SIGUSR1 ends the faults early, and goes on to the checks.
    """
    from support.faults import Rig, catch_up, compact_eagerly, feed_forever, wait_for

    draw, stalls, kills = random.Random(seed), defaultdict(list), 0
    enough = threading.Event()
    signal.signal(signal.SIGUSR1, lambda *_: enough.set())
    with ExitStack() as stack:
        cluster = stack.enter_context(Cluster(folder, properties))
        steady, killed = rigs = [
            stack.enter_context(closing(Rig(cluster.address, folder, method, PARTITIONS, WORKERS, guarantee)))
            for method in ("nig", "adaptive")
        ]
        compact_eagerly(cluster.address, rigs)
        stop = threading.Event()
        feeder = threading.Thread(target=feed_forever, args=(rigs, stop, random.Random(seed)), daemon=True)
        feeder.start()
        stack.callback(stop.set)
        catch_up(rigs)

        def wait_until(condition):
            wait_for(rigs, lambda rig: rig is killed or condition())

        def kill_a_worker():
            nonlocal kills
            wait_until(lambda: all(process.is_alive() for process in killed.processes))
            victim = draw.choice(killed.processes)
            victim.kill()
            victim.join()
            killed.supervise()
            kills += 1

        def take_out(node, fault, seconds, kill):
            with cluster.without(node, fault):
                started = time.monotonic()
                if kill:
                    kill_a_worker()
                if seconds >= 0:
                    # Rows that were on their way when it struck prove nothing.
                    sent = steady.total
                    wait_until(lambda: steady.total > sent or time.monotonic() > started + 1)
                    catch_up([steady])
                    stalls[fault].append(time.monotonic() - started)
                wait_until(lambda: time.monotonic() > started + abs(seconds))
            wait_until(cluster.whole)

        for number, (fault, topic, seconds) in enumerate(faults, 1):
            started = time.monotonic()
            if fault == "rolling restart":
                for node in cluster.nodes:
                    take_out(node, "stop", seconds, worker_kills and node is cluster.nodes[0])
            else:
                take_out(cluster.leader(topic.format(steady.name)), fault, seconds, worker_kills)
            # A pipeline that only ever lost workers would have no checkpoint to recover.
            catch_up(rigs if number % 2 == 0 else [steady])
            for _ in range(worker_kills - 1):
                kill_a_worker()
            assert not steady.exits, (steady.exits, steady.path.with_suffix(".log").read_text()[-3000:])
            rows = f"{steady.counted:,} and {killed.counted:,} rows"
            print(f"{number:3} {fault} ({topic}, {seconds:g}): {time.monotonic() - started:.1f} s, {rows}", flush=True)
            if enough.is_set():
                break
        stop.set()
        feeder.join()
        wait_for(rigs, lambda rig: rig.reached(rig.total))
        assert not steady.exits
        for rig in rigs:
            for process in rig.processes:
                process.terminate()
        for rig, extra in ((steady, 0), (killed, kills)):
            final = rig.reached(rig.total)
            repeats = rig.check(final)
            print(f"{rig.label}, {number} broker faults and {extra} worker kills: exits {dict(rig.exits)};", end=" ")
            print(f"{final['n']:,} rows used, {final['rejected']:,} rejected, {repeats} repeated outputs", flush=True)
        assert killed.exits.keys() <= {-signal.SIGKILL}, killed.path.with_suffix(".log").read_text()[-3000:]
        for fault, times in stalls.items():
            print(f"{fault}: rows counted again after {median(times):.0f} s, at most {max(times):.0f} ({len(times)})")


if __name__ == "__main__":
    assert _namespace() != sys.argv[3], "the firewall rules belong in a namespace of their own"
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    run_suite(Path(sys.argv[1]), **json.loads(sys.argv[2]))
