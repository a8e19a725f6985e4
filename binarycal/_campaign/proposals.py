"""The next simulator runs, in the user's units."""

import numpy as np
from jaxtyping import Bool, Float

from binarycal._errors import InputError
from binarycal._fitting.fitted import Fitted
from binarycal._fitting.host import Host, on_host
from binarycal._fitting.modes import find_modes
from binarycal._fitting.pipeline import fit_experiment
from binarycal._inference.acquisition import PICKS, PLAUSIBLE, choose_runs
from binarycal._inference.nodes import sobol_points
from binarycal._limits import MAX_RUNS, check_count, check_seed
from binarycal._problem.box import Box
from binarycal._problem.options import Options
from binarycal._runtime.compiling import compiled

Points = Float[np.ndarray, "points dim"]

CANDIDATES, REACH = 1024, 0.3
JITTER = 0.02  # between the runs that share a pick, on the unit cube
WIDENING = 1.3  # of each mode: its tails stay heavy until runs have been made in them

_choose = compiled(choose_runs)


def propose(fitted: Fitted, count: int, seed: int, failed_runs: int = 0) -> Points:
    """The values of all that the user named."""
    count, seed = check_count("n", count, 1, MAX_RUNS), check_seed(seed)
    experiment, inputs = fitted.experiment, fitted.experiment.inputs
    if experiment.simulated is None:
        raise InputError("This fit was made from an exact function, so runs would add nothing.")
    backend = fitted.backend
    if fitted.settings.method == "paper":  # it has no posterior to steer by
        fitted, _ = fit_experiment(
            experiment, Options.among(vars(fitted.settings) | {"method": "bayes"})
        )
    if not fitted.draws.size:
        raise InputError(
            "The sampler failed, so there is nothing to steer by. Use a design instead."
        )
    # Each round gets its own candidates, even if the seed is left alone.
    rng = np.random.default_rng([seed, len(experiment.simulated.trials) + failed_runs])
    weight = np.asarray(fitted.unit / fitted.divisors[1] * max(1.0, count / PICKS))
    width = inputs.controls.width
    with on_host():
        plausible = _plausible(fitted)
        candidates, anywhere = _candidates(inputs.controls, plausible, backend, rng)
        picks = _choose(fitted.weighed(fitted.best).term, plausible, candidates, anywhere, weight)
    unit = candidates[picks[np.arange(count) % PICKS]]
    if count > PICKS:
        moved = _reflected(unit[PICKS:] + rng.uniform(-JITTER, JITTER, unit[PICKS:].shape))
        moved[:, width:] = _where_possible(backend, moved[:, width:], unit[PICKS:, width:])
        unit[PICKS:] = moved
    return inputs.box.from_unit(unit)[:, inputs.x_columns + inputs.theta_columns]


def _candidates(
    controls: Box, plausible: Points, backend: Host, rng: np.random.Generator
) -> tuple[Points, Bool[np.ndarray, " points"]]:
    """Three quarters lie near the posterior's draws; the rest, marked, anywhere in the box."""
    dim = plausible.shape[1]
    shares = (sobol_points(CANDIDATES, len(controls) + dim) + rng.random(len(controls) + dim)) % 1
    x, theta = np.hsplit(shares, [len(controls)])
    anywhere = np.arange(CANDIDATES) < CANDIDATES // 4
    centre = plausible[rng.permutation(CANDIDATES) % len(plausible)]
    # With more parameters, the same reach along each would carry a run far from every draw.
    near = _where_possible(backend, _reflected(centre + REACH / dim * (theta - 0.5)), centre)
    theta = np.where(anywhere[:, None], backend.admitted(theta), near)
    return np.hstack([controls.to_unit(controls.place(x)), theta]), anywhere


def _where_possible(backend: Host, theta: Points, otherwise: Points) -> Points:
    theta = backend.snapped(theta)
    possible = np.all(backend.admitted(theta) == theta, axis=1, keepdims=True)
    return np.where(possible, theta, backend.snapped(otherwise))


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
        chosen.append(
            _where_possible(fitted.backend, _reflected(middle + WIDENING * (drawn - middle)), drawn)
        )
    return np.vstack(chosen)


def _reflected(unit: Float[np.ndarray, "points dim"]) -> Float[np.ndarray, "points dim"]:
    return 1 - np.abs(1 - np.abs(unit))
