"""Score rows with each key's current model: for `predict`, `serve`, `[score]` and Python alike."""
