"""The guesses that a study compares the methods with."""

import numpy as np
from jaxtyping import Float

from binarycal._inference.points import sobol_points
from binarycal._studies.replicates import Replicate


def centre(replicate: Replicate, seed: int) -> Float[np.ndarray, " parameters"]:
    return np.full(len(replicate.truth), 0.5)


def naive(replicate: Replicate, seed: int) -> Float[np.ndarray, " parameters"]:
    """The paper's: the θ at which a random forest misclassifies the fewest physical points."""
    from sklearn.ensemble import RandomForestClassifier

    physical, runs, count = replicate.physical, replicate.simulated, len(replicate.truth)
    forest = RandomForestClassifier(random_state=seed).fit(runs.inputs, runs.outcomes)
    # Shuffled, so that ties in the count of errors are broken at random.
    grid = np.random.default_rng(seed).permutation(sobol_points(min(64**count, 512), count))
    x = np.tile(physical.inputs, (len(grid), 1))
    predicted = forest.predict(np.hstack([x, np.repeat(grid, len(physical), axis=0)]))
    return grid[(predicted.reshape(len(grid), -1) != physical.outcomes).sum(axis=1).argmin()]


BASELINES = {"centre": centre, "naive": naive}
