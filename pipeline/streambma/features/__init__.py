"""From a formula and raw cells to a design matrix."""
