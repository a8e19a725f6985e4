"""Calibration of simulators whose output is yes or no."""
