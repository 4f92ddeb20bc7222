"""One step of the stream, shared by the Kafka worker, the file commands and the Python API."""
