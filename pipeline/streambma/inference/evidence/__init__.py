"""The ways to weigh a model."""
