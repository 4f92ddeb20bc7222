"""Run pipelines through faults while rows keep coming, then check them against undisturbed runs."""

import json
import os
import random
import signal
import sys
import threading
import time
from collections import Counter, defaultdict
from contextlib import ExitStack, closing

from confluent_kafka.admin import AdminClient, AlterConfigOpType, ConfigEntry, ConfigResource

from streambma.kafka import messages
from streambma.kafka.clients import Publisher
from streambma.kafka.scan import Scanner
from streambma.stream.session import Session
from support.broker import LocalKafka
from support.crashing import STEPS, TRANSACTION_STEPS, run_worker
from support.forking import processes
from support.oracle import simulate
from support.pipeline import JSON, Pipeline, assert_same_posterior

WORKERS, SESSION_SECONDS, WINDOW_ROWS, ROWS_A_SECOND = 3, 4, 60, 60
# The feed waits for a pipeline that is this far behind, or a busy machine would never catch up.
ROWS_AHEAD = 500
FAULTS = ("sigkill", "freeze", "join", "leave", "broker kill", "broker stop", *STEPS)
TRANSACTION_FAULTS = (*FAULTS[:6], STEPS[0], *TRANSACTION_STEPS)

_BROKER = {"group.min.session.timeout.ms": 1000, "log.cleaner.dedupe.buffer.size": 2 << 20}
_BASE = {"formula": "y ~ x0 + x1 + g", "family": "binomial", "levels": {"g": ["a", "b", "c"]}}
MODELS = {
    # Few kept rows, so that the state depends on where each window was cut.
    "adaptive": _BASE | {"keep_rows": 100},
    "nig": _BASE | {"family": "gaussian"},
    "online2": _BASE | {"method": "online2"},
    "smc": _BASE | {"method": "smc", "particles": 100, "warmup_rows": 120},
}


class Rig(Pipeline):
    """A pipeline with a supervisor, and a feed that remembers what it sent."""

    def __init__(self, address, folder, method, partitions, workers=WORKERS, guarantee="at-least-once"):
        super().__init__(address, folder)
        self.label = f"{method} on {partitions} partition(s)"
        kafka = JSON | {"partitions": partitions, "session_timeout": SESSION_SECONDS, "checkpoint_interval": 0.5}
        scored = {"score": {"topics": [self.topic], "intervals": False}} if guarantee == "exactly-once" else {}
        self.configure(MODELS[method], kafka | {"guarantee": guarantee}, window={"rows": WINDOW_ROWS}, **scored)
        # The readers, unlike the workers, must sit out any restart of the broker.
        prompt = {"socket.timeout.ms": 3000, "socket.connection.setup.timeout.ms": 3000}
        self.config = self.config.changed(kafka=self.config.kafka.changed(broker_timeout=300, client=prompt))
        self.order = self.path.with_suffix(".crash")
        self.sent = [[] for _ in range(partitions)]
        self.exits, self.counted = Counter(), 0
        self.processes = [self.spawn() for _ in range(workers)]
        self._rows = simulate(MODELS[method]["family"], 400_000, seed=partitions).itertuples(index=False)
        self._publisher = Publisher(self.config.kafka)

    def spawn(self):
        process = processes().Process(target=run_worker, args=(self.path, self.order), daemon=True)
        process.start()
        return process

    def supervise(self):
        for update in self.read("posteriors", 0)[-1:]:
            self.counted = update["n"] + update["rejected"]
        for index, process in enumerate(self.processes):
            if process.exitcode is not None:
                self.exits[process.exitcode] += 1
                self.processes[index] = self.spawn()

    def feed(self, count, draw):
        for _ in range(count):
            partition = draw.randrange(len(self.sent))
            row = None if draw.random() < 0.02 else next(self._rows)._asdict()
            self.sent[partition].append(row)
            self._publisher.publish(self.topic, json.dumps(row).encode(), partition=partition)

    @property
    def total(self):
        return sum(map(len, self.sent))

    def reached(self, rows):
        return next((u for u in reversed(self.read("posteriors", 0)) if u["n"] + u["rejected"] >= rows), None)

    def close(self):
        for process in self.processes:
            process.kill()
            process.join()
        super().close()

    def check(self, final):
        """Returns how many repeats the output topics held."""
        bad = [
            (partition, offset)
            for partition, rows in enumerate(self.sent)
            for offset, row in enumerate(rows)
            if not row
        ]
        assert (final["n"], final["rejected"]) == (self.total - len(bad), len(bad)), self.label
        assert final["windows"] == sum(sum(map(bool, rows)) // WINDOW_ROWS for rows in self.sent)
        unique, repeats = defaultdict(dict), 0
        with Scanner(self.config) as scanner:
            for output in (own for own in self.config.outputs if own != "models"):
                for record in scanner.read(self.config.output_topic(output), 0, 0):
                    message = messages.decode(output, record.value, output)
                    repeats += message["id"] in unique[output]
                    assert unique[output].setdefault(message["id"], message) == message, "a repeat differs"
            changelog = self.config.changelog_topic(self.config.summaries_topic)
            assert sum(1 for _ in scanner.read(changelog, 0, 0)) < scanner.bounds(changelog, 0)[1], "never compacted"
        if self.config.kafka.guarantee == "exactly-once":
            assert repeats == 0, self.label
            self._check_order(unique)
        assert sorted((each["partition"], each["offset"]) for each in unique["rejected"].values()) == bad
        closed = [update for update in unique["posteriors"].values() if not update["provisional"]]
        assert [update["windows"] for update in closed] == list(range(1, final["windows"] + 1))
        if self.config.learns_by_partition or len(self.sent) == 1:
            assert_same_posterior(final, self._undisturbed())
        else:
            assert_same_posterior(
                final, self._in_order_of(closed) | {key: final[key] for key in ("rejected", "windows")}
            )
        return repeats

    def _check_order(self, unique):
        """With no repeats, `unique` has each topic's committed messages in the order of the log."""
        counts = [update["n"] + update["rejected"] for update in unique["posteriors"].values()]
        assert counts == sorted(counts)
        places = {update_id: at for at, update_id in enumerate(unique["posteriors"])}
        alerted = [places[alert["update_id"]] for alert in unique["alerts"].values()]
        assert alerted == sorted(alerted)
        for partition, rows in enumerate(self.sent):
            offsets = [each["offset"] for each in unique["rejected"].values() if each["partition"] == partition]
            assert offsets == sorted(offsets)
            scored = [each["offset"] for each in unique["scores"].values() if each["partition"] == partition]
            assert scored == list(range(len(rows)))
        print(f"{self.label}:", ", ".join(f"{len(own):,} on {output}" for output, own in unique.items()))

    def _undisturbed(self):
        with closing(Pipeline(self.address, self.path.parent)) as calm:
            kafka = JSON | {"topics": [self.topic]}
            calm.configure(self.config.model.model_dump(exclude_defaults=True), kafka, window={"rows": WINDOW_ROWS})
            calm.start_worker()
            return calm.wait_for_rows(self.total)

    def _in_order_of(self, closed):
        """A one-owner method depends on the order in which windows arrived, which the updates record."""
        session = Session(self.config.model)
        waiting = [[row for row in rows if row] for rows in self.sent]
        # The offset after each window's last row.
        ends = [[at for at, row in enumerate(rows, 1) if row][WINDOW_ROWS - 1 :: WINDOW_ROWS] for rows in self.sent]
        order = []
        for update in closed:
            (partition,) = [
                place["partition"]
                for place in update["positions"]
                if ends[place["partition"]] and place["offset"] >= ends[place["partition"]][0]
            ]
            order.append(partition)
            del ends[partition][0]
        for partition in [*order, *range(len(waiting))]:
            rows, waiting[partition] = waiting[partition][:WINDOW_ROWS], waiting[partition][WINDOW_ROWS:]
            if rows:
                session.feed({name: [row[name] for row in rows] for name in rows[0]}, None)
        return session.posterior().to_dict()


def run_suite(folder, cases, faults, seed=0, say=lambda _: None):
    """Each fault hits every case, the arguments of a `Rig`, at once. Raises AssertionError.

    SIGUSR1 ends the faults early, and goes on to the checks.
    """
    enough = threading.Event()
    with ExitStack() as stack:
        stack.callback(signal.signal, signal.SIGUSR1, signal.signal(signal.SIGUSR1, lambda *_: enough.set()))
        kafka = stack.enter_context(LocalKafka(properties=_BROKER))
        rigs = [stack.enter_context(closing(Rig(kafka.address, folder, *case))) for case in cases]
        compact_eagerly(kafka.address, rigs)
        wait_for(rigs, lambda rig: "reading" in rig.path.with_suffix(".log").read_text())
        stop, draw = threading.Event(), random.Random(seed)
        feeder = threading.Thread(target=feed_forever, args=(rigs, stop, random.Random(seed)), daemon=True)
        feeder.start()
        stack.callback(stop.set)
        catch_up(rigs)
        for number, fault in enumerate(faults, 1):
            started = time.monotonic()
            _inject(fault, kafka, rigs, draw)
            # Some faults strike while the workers are still recovering from the last.
            if draw.random() < 0.5:
                catch_up(rigs)
            say(f"{number:3} {fault}: {time.monotonic() - started:.1f} s")
            if enough.is_set():
                break
        stop.set()
        feeder.join()
        wait_for(rigs, lambda rig: rig.reached(rig.total))
        for rig in rigs:
            final = rig.reached(rig.total)
            for process in rig.processes:
                process.terminate()
            repeats = rig.check(final)
            say(f"{rig.label}: {final['n']:,} rows used, {final['rejected']:,} rejected, {repeats} repeated outputs")
            log = rig.path.with_suffix(".log").read_text()
            assert "Traceback" not in log, log[log.find("Traceback") :][:5000]
            if failed := log.count("joining the group again, to learn"):
                say(f"    {failed} transactions were fenced or failed")
            say(f"    exit codes of replaced workers: {dict(rig.exits)}")


def _inject(fault, kafka, rigs, draw):
    victims = {rig: draw.choice(rig.processes) for rig in rigs}
    if fault == "sigkill":
        for process in victims.values():
            process.kill()
    elif fault == "freeze":
        _signal(victims.values(), signal.SIGSTOP)
        _wake_once_replaced(rigs, victims.values())
    elif fault == "join":
        for rig in rigs:
            rig.processes.append(rig.spawn())
    elif fault == "leave":
        for rig, process in victims.items():
            rig.processes.remove(process)
            process.terminate()
            if len(rig.processes) < WORKERS:
                rig.processes.append(rig.spawn())
        for rig, process in victims.items():
            process.join(60)
            rig.exits[process.exitcode] += 1
            assert process.exitcode is not None, "a worker ignored SIGTERM"
    elif fault.startswith("broker"):
        (kafka.kill if fault == "broker kill" else kafka.stop)()
        kafka.start()
    else:
        for rig in rigs:
            draft = rig.order.with_suffix(".draft")
            draft.write_text(json.dumps([fault, draw.choice([".posterior.", ".windows."])]))
            draft.rename(rig.order)
        wait_for(rigs, lambda rig: not rig.order.exists())
        if fault.startswith("freeze"):
            _wake_once_replaced(rigs, [process for rig in rigs for process in rig.processes])


def _wake_once_replaced(rigs, frozen):
    until = time.monotonic() + SESSION_SECONDS + 1
    wait_for(rigs, lambda _: time.monotonic() > until)
    catch_up(rigs)
    _signal(frozen, signal.SIGCONT)


def _signal(processes, number):
    for process in processes:
        if process.exitcode is None:
            os.kill(process.pid, number)


def feed_forever(rigs, stop, draw):
    while not stop.wait(0.5):
        for rig in rigs:
            if rig.total < rig.counted + ROWS_AHEAD:
                rig.feed(ROWS_A_SECOND // 2, draw)


def catch_up(rigs):
    """Wait until every partition has been counted past where it ends now."""
    ends = {rig: [len(rows) for rows in rig.sent] for rig in rigs}

    def passed(rig):
        updates = rig.read("posteriors", 0)
        places = {place["partition"]: place["offset"] for update in updates[-1:] for place in update["positions"]}
        return all(places.get(partition, -1) >= end for partition, end in enumerate(ends[rig]))

    wait_for(rigs, passed)


def wait_for(rigs, condition, timeout=240):
    deadline, waiting = time.monotonic() + timeout, rigs
    while waiting := [rig for rig in waiting if not (rig.path.with_suffix(".log").exists() and condition(rig))]:
        if time.monotonic() > deadline:
            print(waiting[0].path.with_suffix(".log").read_text()[-5000:], file=sys.stderr)
            raise AssertionError(f"{waiting[0].label} made no progress")
        for rig in rigs:
            rig.supervise()
        time.sleep(0.1)


def compact_eagerly(address, rigs):
    entries = [
        ConfigEntry(name, value, incremental_operation=AlterConfigOpType.SET)
        for name, value in {"segment.ms": "15000", "min.cleanable.dirty.ratio": "0.01"}.items()
    ]
    topics = [rig.config.changelog_topic(source) for rig in rigs for source in (rig.topic, rig.config.summaries_topic)]
    admin = AdminClient({"bootstrap.servers": address})
    resources = [ConfigResource("topic", topic, incremental_configs=entries) for topic in topics]
    for future in admin.incremental_alter_configs(resources).values():
        future.result()
