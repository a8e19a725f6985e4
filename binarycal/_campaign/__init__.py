"""Simulator runs: designs, proposals, calling the user's simulator, and the loop."""
