"""The `online1` and `online2` methods."""
