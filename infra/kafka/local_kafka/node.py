"""One Kafka node on 127.0.0.1: its settings, its ports, and starting and stopping its process."""

import atexit
import base64
import os
import socket
import struct
import subprocess
import tempfile
import time
import uuid
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Self

from local_kafka.jars import LaunchError, failure_cause, missing_tools, resolve_classpath, run_tool

HOST = "127.0.0.1"
START_TIMEOUT = 120.0
STOP_TIMEOUT = 30.0

# No size or rate limit is changed, so what passes here also passes on a stock cluster.
SINGLE_NODE = {
    "node.id": "1",
    "process.roles": "broker,controller",
    "controller.listener.names": "CONTROLLER",
    "listener.security.protocol.map": "PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT",
    "offsets.topic.num.partitions": "1",
    "offsets.topic.replication.factor": "1",
    "transaction.state.log.num.partitions": "1",
    "transaction.state.log.replication.factor": "1",
    "transaction.state.log.min.isr": "1",
    "group.initial.rebalance.delay.ms": "0",
    # The default buffer of 128 MB would take a quarter of the heap.
    "log.cleaner.dedupe.buffer.size": str(16 * 2**20),
    # Look for logs to compact often enough that a test sees it happen.
    "log.cleaner.backoff.ms": "500",
}
JVM_OPTIONS = (
    "-XX:+UseSerialGC",
    # The optimising compiler takes a quarter of a short-lived broker's CPU time.
    "-XX:TieredStopAtLevel=1",
    "-Djava.net.preferIPv4Stack=true",
    "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn",
)
# Waits for its standard input to close, then kills the process group that it leads. The kernel closes that
# pipe however the owner dies, so this covers SIGTERM and SIGKILL with no signal handler in the owner.
GUARD = ("sh", "-c", "read _; kill -s KILL -- -$$")


def free_port() -> int:
    """Return a loopback port that nothing uses at this moment."""
    with socket.create_server((HOST, 0)) as probe:
        return int(probe.getsockname()[1])


def _new_cluster_id() -> str:
    return base64.urlsafe_b64encode(uuid.uuid4().bytes).decode().rstrip("=")


def require_free(port: int) -> None:
    """Raise an error that names the port, unless a server can listen on it."""
    try:
        socket.create_server((HOST, port)).close()
    except (OSError, OverflowError) as error:
        reason = os.strerror(error.errno) if isinstance(error, OSError) and error.errno else str(error)
        raise LaunchError(f"cannot listen on {HOST}:{port} ({reason}); choose another port") from None


def answers(port: int) -> bool:
    """Tell whether the Kafka node on this loopback port lists a live broker.

    The port opens before the broker can serve, so a successful connection is not enough.
    """
    # Metadata (key 3) version 4, correlation id 1, null client id, no topics, no topic creation.
    request = struct.pack(">hhihi?", 3, 4, 1, -1, 0, False)
    try:
        with socket.create_connection((HOST, port), timeout=2) as connection:
            connection.sendall(struct.pack(">i", len(request)) + request)
            with connection.makefile("rb") as reply:
                (size,) = struct.unpack(">i", reply.read(4))
                correlation_id, _throttle, brokers = struct.unpack_from(">iii", reply.read(max(size, 0)))
    except (OSError, struct.error):
        return False
    return bool(correlation_id == 1 and brokers > 0)


class LocalKafka:
    """One KRaft node, as broker and controller, that dies with the process that started it.

    `port` defaults to a free one, and `data` to a temporary folder that is removed on leaving the `with`
    block. `properties` add to or replace the broker's settings. `start()` after `stop()` or `kill()` brings
    the same topics back at the same address.
    """

    heap = "512m"
    # A group id to run under, by which a firewall can tell the node's packets.
    group: int | None = None
    # A folder of classes for the broker, such as a policy.
    plugins: Path | None = None

    def __init__(
        self,
        port: int | None = None,
        data: Path | None = None,
        properties: Mapping[str, str | int] | None = None,
    ) -> None:
        self.port = port or free_port()
        self.properties = dict(properties or {})
        self.cluster_id = _new_cluster_id()
        self._scratch: tempfile.TemporaryDirectory[str] | None = None
        if data is None:
            self._scratch = tempfile.TemporaryDirectory(prefix="local-kafka-")
            data = Path(self._scratch.name)
        self.data = data.resolve()
        self.log = self.data / "broker.log"
        self._guard: subprocess.Popen[bytes] | None = None
        self._broker: subprocess.Popen[bytes] | None = None

    @property
    def address(self) -> str:
        """The bootstrap address, as `host:port`."""
        return f"{HOST}:{self.port}"

    @property
    def classpath(self) -> str:
        """The value for `java -cp` that runs Kafka's own tools."""
        return resolve_classpath()

    @property
    def pid(self) -> int | None:
        """The broker's process id, or None when it is not running."""
        return self._broker.pid if self._broker and self._broker.poll() is None else None

    def start(self) -> None:
        """Start the broker and return once it answers."""
        if self.pid is not None:
            raise LaunchError(f"Kafka is already running on {self.address}")
        if problem := missing_tools():
            raise LaunchError(f"cannot run Kafka: {problem}")
        self.kill()  # A broker that crashed has left its guard behind.
        require_free(self.port)
        classpath = os.pathsep.join(map(str, filter(None, (self.classpath, self.plugins))))
        java = ["java", f"-Xmx{self.heap}", *JVM_OPTIONS, "-cp", classpath]
        config = self._write_config()
        self._format_storage(java, config)
        try:
            self._spawn([*java, "kafka.Kafka", str(config)])
            self._await_answer()
        except BaseException:
            self.kill()
            raise

    def stop(self) -> None:
        """Shut the broker down cleanly, or kill it if that takes too long."""
        try:
            if self._broker:
                self._broker.terminate()
                with suppress(subprocess.TimeoutExpired):
                    self._broker.wait(STOP_TIMEOUT)
        finally:
            self.kill()

    def kill(self) -> None:
        """End the broker with SIGKILL, as a crash would."""
        if self._broker:
            self._broker.kill()
            self._broker.wait()
        if self._guard:
            self._guard.kill()
            self._guard.communicate()
        self._broker = self._guard = None
        atexit.unregister(self.stop)

    def wait(self) -> None:
        """Block while the broker runs, and raise if it ends by itself."""
        if self._broker:
            raise self._failure(f"exited with status {self._broker.wait()}")

    def __enter__(self) -> Self:
        try:
            self.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()
        if self._scratch:
            self._scratch.cleanup()

    def _write_config(self) -> Path:
        while (controller_port := free_port()) == self.port:
            pass
        settings = {
            **SINGLE_NODE,
            "listeners": f"PLAINTEXT://{self.address},CONTROLLER://{HOST}:{controller_port}",
            "advertised.listeners": f"PLAINTEXT://{self.address}",
            "controller.quorum.voters": f"1@{HOST}:{controller_port}",
            # Relative to the broker's working folder: Kafka would misread a comma or an accent in a path.
            "log.dirs": "topics",
            **self.properties,
        }
        config = self.data / "server.properties"
        try:
            self.data.mkdir(parents=True, exist_ok=True)
            config.write_text("".join(f"{key}={value}\n" for key, value in settings.items()))
        except OSError as error:
            raise LaunchError(f"cannot keep data in {self.data} ({error.strerror})") from None
        return config

    def _format_storage(self, java: list[str], config: Path) -> None:
        if (self.data / "topics" / "meta.properties").exists():
            return
        tool = ["kafka.tools.StorageTool", "format", f"--cluster-id={self.cluster_id}", f"--config={config}"]
        run_tool([*java, *tool], "Kafka could not prepare its data folder", cwd=self.data)

    def _spawn(self, command: list[str]) -> None:
        # A group of their own also keeps a terminal's Ctrl-C from reaching the two before the owner does.
        self._guard = subprocess.Popen(GUARD, stdin=subprocess.PIPE, process_group=0)
        with self.log.open("wb") as log:
            self._broker = subprocess.Popen(
                command,
                cwd=self.data,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                process_group=self._guard.pid,
                group=self.group,
            )
        atexit.register(self.stop)

    def _await_answer(self) -> None:
        deadline = time.monotonic() + START_TIMEOUT
        while not answers(self.port):
            if self.pid is None:
                raise self._failure("exited while starting")
            if time.monotonic() > deadline:
                raise self._failure(f"did not answer within {START_TIMEOUT:.0f} seconds")
            time.sleep(0.1)

    def _failure(self, what: str) -> LaunchError:
        return LaunchError(f"Kafka {what}: {failure_cause(self.log.read_text(errors='replace'))}".rstrip(": "))
