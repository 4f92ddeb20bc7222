"""Three Kafka nodes on 127.0.0.1, for trying replication and the loss of a broker."""

import time
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import Self

from local_kafka.jars import LaunchError, missing_tools, resolve_classpath
from local_kafka.node import HOST, LocalKafka, free_port, require_free

# A user's topic still gets one replica unless it asks for more, as on a stock cluster.
THREE_NODES = {
    "offsets.topic.replication.factor": "3",
    "transaction.state.log.replication.factor": "3",
    "transaction.state.log.min.isr": "2",
}


class LocalCluster:
    """Three nodes, each a broker and a controller, of which any one may be taken out.

    The brokers listen on `port` and the next two, and the controllers on the three after those; by default all
    on free ports. `data` and `properties` are as for one node.
    """

    def __init__(
        self, port: int | None = None, data: Path | None = None, properties: Mapping[str, str | int] | None = None
    ) -> None:
        ports = dict.fromkeys(range(port, port + 6) if port else ())
        while len(ports) < 6:
            ports[free_port()] = None
        brokers, self.controller_ports = list(ports)[:3], list(ports)[3:]
        voters = ",".join(f"{number}@{HOST}:{own}" for number, own in enumerate(self.controller_ports, 1))
        self.nodes: list[LocalKafka] = []
        for number, (broker, controller) in enumerate(zip(brokers, self.controller_ports, strict=True), 1):
            own = {
                "node.id": str(number),
                "listeners": f"PLAINTEXT://{HOST}:{broker},CONTROLLER://{HOST}:{controller}",
                "controller.quorum.voters": voters,
            }
            node = LocalKafka(broker, data and data / f"node-{number}", {**THREE_NODES, **own, **(properties or {})})
            node.heap, node.cluster_id = "300m", (self.nodes or [node])[0].cluster_id
            self.nodes.append(node)

    @property
    def address(self) -> str:
        """The bootstrap addresses, with commas between."""
        return ",".join(node.address for node in self.nodes)

    def wait(self) -> None:
        """Block while any node runs, and raise once none does."""
        while any(node.pid for node in self.nodes):
            time.sleep(0.5)
        self.nodes[0].wait()

    def __enter__(self) -> Self:
        if problem := missing_tools():
            raise LaunchError(f"cannot run Kafka: {problem}")
        resolve_classpath()
        with ExitStack() as stack:
            stack.callback(self.__exit__)
            for port in (*(node.port for node in self.nodes), *self.controller_ports):
                require_free(port)
            # Start them together: no node answers before a majority of the controllers is up.
            with ThreadPoolExecutor(len(self.nodes)) as pool:
                list(pool.map(LocalKafka.start, self.nodes))
            stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        # A clean stop hands the partitions to another node, so the last would wait in vain.
        for node in self.nodes:
            node.kill()
            node.__exit__()
