"""Workflows: what users call, built from the tables and the compiled core."""
