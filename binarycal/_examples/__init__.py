"""The built-in problems and their simulators."""
