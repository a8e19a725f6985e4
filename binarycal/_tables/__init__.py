"""Files and frames into columns. Nothing here knows JAX or the method."""
