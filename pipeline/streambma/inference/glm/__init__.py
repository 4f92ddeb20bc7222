"""A generalised linear model's likelihood from kept and folded rows, and its fits."""
