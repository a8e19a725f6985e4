"""Space-filling designs: the settings at which to run a simulator."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
from jaxtyping import Float

from binarycal._campaign.orthogonal import neighbouring_sizes, orthogonal_array
from binarycal._errors import InputError
from binarycal._limits import MAX_RUNS, check_count, check_seed
from binarycal._problem.ranges import fixed_box


def design(
    ranges: Mapping[str, Sequence[Any]],
    size: int,
    *,
    kind: Literal["sobol", "lhs", "oa-lhs"] = "sobol",
    replicates: int = 1,
    seed: int = 0,
) -> pd.DataFrame:
    """A table of `size · replicates` runs, with a column for each name, in the user's units.

    Args:
        ranges: from name to `(low, high)`, or to `(low, high, "log")` for settings that are
            spread evenly in the logarithm.
        size: the number of distinct settings.
        kind: `"sobol"` is the start of a scrambled Sobol sequence, best balanced when `size` is
            a power of two; with the same seed, a larger design extends a smaller one. `"lhs"`
            is a Latin hypercube, with one setting in each of `size` slices of every range.
            `"oa-lhs"` is a Latin hypercube built on an orthogonal array, which also has one
            setting in each cell of a √size × √size grid over every pair of ranges.
        replicates: the number of runs at each setting. They stand in adjacent rows.
        seed: the same seed gives the same design.
    """
    if not isinstance(kind, str) or kind not in _KINDS:
        raise InputError(f"kind must be one of {', '.join(map(repr, _KINDS))}, not {kind!r}.")
    if not isinstance(ranges, Mapping) or any(ends is None for ends in ranges.values()):
        raise InputError("A design needs a range for every name, as in {'time': (0, 5)}.")
    box = fixed_box(ranges, "input")
    size = check_count("size", size, 1, MAX_RUNS)
    replicates = check_count("replicates", replicates, 1, MAX_RUNS)
    seed = check_seed(seed)
    check_count("size × replicates", size * replicates, 1, MAX_RUNS)
    unit = _KINDS[kind](size, len(box), np.random.default_rng(seed))
    return pd.DataFrame(np.repeat(box.from_unit(unit), replicates, axis=0), columns=box.names)


def _sobol(size: int, dim: int, rng: np.random.Generator) -> Float[np.ndarray, "size dim"]:
    from scipy.stats import qmc

    # SciPy warns of a first draw that is no power of two, though any size is a sound design.
    engine = qmc.Sobol(dim, rng=rng)
    return np.vstack([engine.random(1), engine.random(size - 1)])


def _latin(size: int, dim: int, rng: np.random.Generator) -> Float[np.ndarray, "size dim"]:
    from scipy.stats import qmc

    return qmc.LatinHypercube(dim, rng=rng).random(size)


def _orthogonal_latin(
    size: int, dim: int, rng: np.random.Generator
) -> Float[np.ndarray, "size dim"]:
    # SciPy builds these only for the square of a prime, which leaves out 64, 81 and 100.
    below, above = neighbouring_sizes(size, dim)
    if above != size:
        sizes = sorted((n for n in (below, above) if n), key=lambda n: abs(n - size))
        other = f" (or {sizes[1]} on the other side)" if len(sizes) > 1 else ""
        raise InputError(
            f"binarycal builds no orthogonal array of size {size} for {dim} "
            f"column{'s' * (dim > 1)}. The nearest size that it builds is {sizes[0]}{other}. "
            "Kinds 'lhs' and 'sobol' take any size."
        )
    levels = round(size**0.5)
    array = rng.permutation(orthogonal_array(levels, dim))
    relabelled = np.column_stack([rng.permutation(levels)[column] for column in array.T])
    # Ranking with ties broken at random deals each level's rows out among that level's slices.
    slices = np.argsort(np.argsort(relabelled + rng.random(array.shape), axis=0), axis=0)
    return (slices + rng.random(array.shape)) / size


_KINDS = {"sobol": _sobol, "lhs": _latin, "oa-lhs": _orthogonal_latin}
