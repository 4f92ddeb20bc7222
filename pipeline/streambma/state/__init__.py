"""The stored form of states, and how older versions of it are read."""
