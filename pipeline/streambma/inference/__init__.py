"""The mathematics: arrays in, immutable state out. No Kafka, files, clocks or global random state."""
