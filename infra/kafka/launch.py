"""Run one Apache Kafka node, or three, on 127.0.0.1, without Docker. Needs Java 17+, Maven and a POSIX system."""

import argparse
import signal
import sys
from contextlib import suppress
from pathlib import Path

from local_kafka import LaunchError, LocalCluster, LocalKafka


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--port", type=int, default=9092, help="default: %(default)s; 0 picks a free port")
    parser.add_argument("--data", type=Path, metavar="DIR", help="keep topics here; default: discard them")
    parser.add_argument("--nodes", type=int, choices=(1, 3), default=1, help="three take six ports from --port on")
    options = parser.parse_args()

    def interrupt(*_: object) -> None:
        # Under make the signal can arrive twice, and the second must not cut the shutdown short.
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, signal.SIG_IGN)
        raise KeyboardInterrupt

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, interrupt)
    try:
        kafka = (LocalKafka if options.nodes == 1 else LocalCluster)(options.port, options.data)
        with suppress(KeyboardInterrupt), kafka:
            print(kafka.address, flush=True)
            print("Kafka is ready; Ctrl-C stops it.", file=sys.stderr)
            for node in kafka.nodes if isinstance(kafka, LocalCluster) else [kafka]:
                print(f"{node.address} is process {node.pid}, and its warnings go to {node.log}", file=sys.stderr)
            kafka.wait()
    except LaunchError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    return 0


if __name__ == "__main__":
    sys.exit(main())
