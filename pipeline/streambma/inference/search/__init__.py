"""The space of models, its prior, and the ways to search it."""
