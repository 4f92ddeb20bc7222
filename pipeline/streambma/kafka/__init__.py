"""The pipeline on Kafka: config, codecs, clients, and the Faust worker."""
