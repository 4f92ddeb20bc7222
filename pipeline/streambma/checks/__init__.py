"""Checks of whether the model fits its rows, from bounded sums that merge and age."""
