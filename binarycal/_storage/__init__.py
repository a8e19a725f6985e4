"""The saved formats, the run store and safe writing."""
