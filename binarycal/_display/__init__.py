"""The summary, plots and report of a finished fit."""
