"""The next simulator runs, as a table in the user's units."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from binarycal._errors import InputError
from binarycal._fitting.fitted import Fitted
from binarycal._fitting.modes import find_modes
from binarycal._fitting.pipeline import fit_experiment
from binarycal._inference.acquisition import PICKS, PLAUSIBLE, choose_runs
from binarycal._limits import MAX_RUNS, check_count, check_seed
from binarycal._problem.options import Options
from binarycal._runtime.compiling import compiled, key_from

JITTER = 0.02  # between the runs that share a pick, on the unit cube
WIDENING = 1.3  # of each mode: its tails stay heavy until runs have been made in them

_choose = compiled(choose_runs)


def propose(fitted: Fitted, count: int, seed: int, failed_runs: int = 0) -> pd.DataFrame:
    count, seed = check_count("n", count, 1, MAX_RUNS), check_seed(seed)
    experiment = fitted.experiment
    if experiment.simulated is None:
        raise InputError("This fit was made from an exact function, so runs would add nothing.")
    if fitted.settings.method == "paper":  # it has no posterior to steer by
        fitted, _ = fit_experiment(
            experiment, Options.among(vars(fitted.settings) | {"method": "bayes"})
        )
    if not fitted.draws.size:
        raise InputError(
            "The sampler failed, so there is nothing to steer by. Use a design instead."
        )
    # Each round gets its own candidates, even if the seed is left alone.
    stream = len(experiment.simulated.trials) + failed_runs
    weight = np.asarray(fitted.unit / fitted.dispersion[1] * max(1.0, count / PICKS))
    term = fitted.term()
    picks = _choose(key_from(seed, stream), term, _plausible(fitted), weight)
    unit = picks[np.arange(count) % PICKS]
    unit[PICKS:] += np.random.default_rng([seed, stream]).uniform(
        -JITTER, JITTER, unit[PICKS:].shape
    )
    box = experiment.controls + experiment.parameters
    return pd.DataFrame(box.from_unit(_reflected(unit)), columns=box.names)


def _plausible(fitted: Fitted) -> Float[np.ndarray, "plausible parameters"]:
    """Draws from every mode, the lighter ones beyond their mass: they may yet prove right."""
    modes = find_modes(fitted.flat_draws, fitted.log_density.ravel())
    shares = np.cumsum([0, *(mode.mass**0.5 for mode in modes)])
    counts = np.diff(np.round(PLAUSIBLE * shares / shares[-1])).astype(int)
    chosen = []
    for mode, count in zip(modes, counts, strict=True):
        ordered = mode.draws[np.argsort(mode.draws[:, 0])]
        drawn = ordered[((np.arange(count) + 0.5) / count * len(ordered)).astype(int)]
        middle = np.median(ordered, axis=0)
        chosen.append(middle + WIDENING * (drawn - middle))
    return _reflected(np.vstack(chosen))


def _reflected(unit: Float[np.ndarray, "points dim"]) -> Float[np.ndarray, "points dim"]:
    return 1 - np.abs(1 - np.abs(unit))
