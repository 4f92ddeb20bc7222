"""Apache Kafka on 127.0.0.1 without Docker, for `launch.py` and the tests. Uses only the standard library."""

from local_kafka.cluster import LocalCluster
from local_kafka.jars import POM, LaunchError, missing_tools, resolve_classpath
from local_kafka.node import HOST, JVM_OPTIONS, SINGLE_NODE, START_TIMEOUT, LocalKafka, answers, free_port

__all__ = [
    "HOST",
    "JVM_OPTIONS",
    "POM",
    "SINGLE_NODE",
    "START_TIMEOUT",
    "LaunchError",
    "LocalCluster",
    "LocalKafka",
    "answers",
    "free_port",
    "missing_tools",
    "resolve_classpath",
]
