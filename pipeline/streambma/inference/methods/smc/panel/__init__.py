"""Panels: models in which one grouping has too many effects for particles to hold, so they are integrated out."""
