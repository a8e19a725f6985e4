"""What users call. Each name is thin, and fully documented."""
