"""One module or package for each way to learn from a stream."""
