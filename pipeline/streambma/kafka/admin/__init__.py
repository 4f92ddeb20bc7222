"""What the commands do to a pipeline from outside its consumer group."""
