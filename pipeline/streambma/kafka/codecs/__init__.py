"""One module for each wire format of observations."""
