"""From columns of raw cells to validated observations."""
