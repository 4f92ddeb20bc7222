"""What is remembered of the rows, and the operations on it: add, merge, scale and widen."""
