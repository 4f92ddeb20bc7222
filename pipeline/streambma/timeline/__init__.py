"""A bounded history of the feed: whether rows are independent, what changed and when, and what holds now."""
