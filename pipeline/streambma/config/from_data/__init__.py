"""Complete a model's settings from its first rows: factors, outcomes and knots."""
