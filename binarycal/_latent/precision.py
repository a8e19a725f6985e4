"""The arithmetic that the core needs, whatever the user has set."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax


@contextmanager
def precise() -> Iterator[None]:
    """Products in full precision, where a GPU would use TF32, and NumPy's broadcasting.

    As a decorator it stands on every way into the core, and on each derivative rule.
    """
    with jax.default_matmul_precision("highest"), jax.numpy_rank_promotion("allow"):
        yield
