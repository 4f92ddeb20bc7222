"""From the text of an R formula to its terms, and to functions that compute their variables."""
