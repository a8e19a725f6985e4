"""What is asked of a finished fit: derived quantities, crossings, and its rivals."""
