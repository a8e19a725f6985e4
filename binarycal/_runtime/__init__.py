"""Running things: compiling, the cache, precision, executors and progress."""
