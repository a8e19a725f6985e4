"""The compiled stages of one fit, and what is asked of it afterwards."""
