"""Approximations to a model's marginal likelihood, which is also called its evidence."""
