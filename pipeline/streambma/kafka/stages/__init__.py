"""The pipeline's stages on Kafka: which topics each reads, and how its inputs and outputs become messages."""
