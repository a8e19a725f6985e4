"""One module a plot, and what they share. matplotlib is imported only when one is drawn."""
