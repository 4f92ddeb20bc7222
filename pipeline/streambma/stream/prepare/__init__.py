"""From raw messages to the model's rows, by the query of `[prepare] sql`. `preparer.py` is the way in."""
