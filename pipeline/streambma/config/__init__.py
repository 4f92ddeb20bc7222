"""The settings of a model and of a pipeline."""
