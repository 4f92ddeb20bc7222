"""What raises an alert, and when it clears."""
