"""Each method's entry: its settings, what it can do, and how it is built."""
