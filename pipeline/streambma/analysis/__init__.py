"""From a summary to its posterior, predictions and scores."""
