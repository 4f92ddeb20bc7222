"""From validated observations to a design matrix."""
