"""The stream engine that Kafka, files and Python share: keys, records, event time and windows."""
