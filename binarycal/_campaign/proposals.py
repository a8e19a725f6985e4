"""The next simulator runs, in the user's units."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from binarycal._errors import InputError
from binarycal._fitting.fitted import Fitted
from binarycal._fitting.modes import find_modes
from binarycal._fitting.pipeline import fit_experiment
from binarycal._inference.acquisition import EXPLORE_EVERY, PICKS, PLAUSIBLE, choose_runs
from binarycal._inference.methods import METHODS
from binarycal._inference.points import sobol_points
from binarycal._inference.solutions import PosteriorSolution
from binarycal._limits import MAX_RUNS, check_count, check_seed
from binarycal._problem.experiment import Experiment
from binarycal._problem.failed_regions import failed_regions, outside
from binarycal._problem.options import Options
from binarycal._runtime.compiling import compiled

Points = Float[np.ndarray, "points dim"]

STEERING_DRAWS = 512
CANDIDATES, REACH = 1024, 0.3
WAVE_RUNS, WAVE_WIDENING = 1024, 2.0  # more runs than picks could place are drawn as a wave
JITTER = 0.02  # between the runs that share a pick, on the unit cube
WIDENING = 1.3  # of each mode: its tails stay heavy until runs have been made in them


class Belief(NamedTuple):
    """What the next runs are chosen by."""

    fitted: Fitted
    emulator_share: float = 1.0  # the largest, of any parameter's variance


def interim_belief(experiment: Experiment, options: Options, budget: int) -> Belief | None:
    """From a quick fit to the runs so far. None if its sampler fails."""
    method = options.method if METHODS[options.method].has_posterior else "bayes"
    steering = replace(options, method=method, draws=STEERING_DRAWS, progress=False)
    fitted, diagnosis = fit_experiment(experiment, steering, None, budget, brief=True)
    assert isinstance(diagnosis.solution, PosteriorSolution)
    share = float(diagnosis.solution.summary.emulator_share.max())
    return Belief(fitted, share) if fitted.draws.size else None


def propose(fitted: Fitted, count: int, seed: int) -> Points:
    """The values of all that the user named."""
    count, seed = check_count("n", count, 1, MAX_RUNS), check_seed(seed)
    if fitted.experiment.simulated is None:
        raise InputError("This fit was made from an exact function, so runs would add nothing.")
    return next_runs(Belief(to_steer_by(fitted)), count, seed)


def to_steer_by(fitted: Fitted) -> Fitted:
    """The paper's method has no posterior, so its data are fitted again by the default."""
    fitted.domain()  # a fit that lacks its constraint is refused here
    if not fitted.method.has_posterior:
        options = Options.among(vars(fitted.settings) | {"constraint": None, "method": "bayes"})
        fitted.simulator  # noqa: B018  (and one that lacks its function)
        # Runs get the default's emulator, and a tabulated function lends its table.
        lent = None if fitted.experiment.simulated else fitted
        given = fitted.function.given if fitted.function else lent
        fitted, _ = fit_experiment(fitted.experiment, options, given)
    if not fitted.draws.size:
        raise InputError(
            "The sampler failed, so there is nothing to steer by. Use a design instead."
        )
    return fitted


def next_runs(belief: Belief, count: int, seed: int, failed_runs: int = 0) -> Points:
    experiment = belief.fitted.experiment
    assert experiment.simulated is not None
    # Each round gets its own candidates, even if the seed is left alone.
    rng = np.random.default_rng([seed, len(experiment.simulated.trials) + failed_runs])
    unit = (_wave if count >= WAVE_RUNS else _picked)(belief.fitted, count, rng)
    inputs = experiment.inputs
    points = outside(failed_regions(experiment), inputs.box.from_unit(unit), experiment)
    return points[:, inputs.x_columns + inputs.theta_columns]


def _wave(fitted: Fitted, count: int, rng: np.random.Generator) -> Points:
    """Many runs: θ from the widened posterior, at the settings that it leans on."""
    term, controls = fitted.term, fitted.experiment.controls
    targets, variance = term.targets, np.maximum(term.loss.likelihood.variance(term.best.mean), 0)
    lean = np.linalg.norm(term.scores.of_gap, axis=0) * np.sqrt(variance)
    share = targets.weights + lean / (lean.sum() + 1e-300)
    x = targets.nodes[rng.choice(len(share), count, p=share / share.sum())]
    theta = _plausible(fitted, count, WAVE_WIDENING, rng)
    anywhere = np.arange(count) % EXPLORE_EVERY == 0
    x[anywhere] = controls.to_unit(controls.place(rng.random((anywhere.sum(), len(controls)))))
    theta[anywhere] = fitted.admitted(rng.random(theta[anywhere].shape))
    return np.hstack([x, theta])


def _picked(fitted: Fitted, count: int, rng: np.random.Generator) -> Points:
    """Few runs: each is chosen for the variance that it removes."""
    weight = np.asarray(fitted.unit / fitted.divisors[1] * max(1.0, count / PICKS))
    width = fitted.experiment.controls.width
    plausible = _plausible(fitted, PLAUSIBLE, WIDENING, rng)
    candidates, anywhere = _candidates(fitted, plausible, rng)
    picks = compiled(choose_runs)(
        fitted.term, fitted.simulator.on_cube(), plausible, candidates, anywhere, weight
    )
    unit = candidates[picks[np.arange(count) % PICKS]]
    if count > PICKS:
        moved = _reflected(unit[PICKS:] + rng.uniform(-JITTER, JITTER, unit[PICKS:].shape))
        moved[:, width:] = _where_possible(fitted, moved[:, width:], unit[PICKS:, width:])
        unit[PICKS:] = moved
    return unit


def _candidates(
    fitted: Fitted, plausible: Points, rng: np.random.Generator
) -> tuple[Points, Bool[np.ndarray, " points"]]:
    """Three quarters lie near the posterior's draws; the rest, marked, anywhere in the box."""
    controls, dim = fitted.experiment.controls, plausible.shape[1]
    shares = (sobol_points(CANDIDATES, len(controls) + dim) + rng.random(len(controls) + dim)) % 1
    x, theta = np.hsplit(shares, [len(controls)])
    anywhere = np.arange(CANDIDATES) < CANDIDATES // 4
    centre = plausible[rng.permutation(CANDIDATES) % len(plausible)]
    # With more parameters, the same reach along each would carry a run far from every draw.
    near = _where_possible(fitted, _reflected(centre + REACH / dim * (theta - 0.5)), centre)
    theta = np.where(anywhere[:, None], fitted.admitted(theta), near)
    return np.hstack([controls.to_unit(controls.place(x)), theta]), anywhere


def _where_possible(fitted: Fitted, theta: Points, otherwise: Points) -> Points:
    theta, otherwise = map(fitted.experiment.parameters.snapped, (theta, otherwise))
    return np.where((fitted.admitted(theta) == theta).all(axis=1)[:, None], theta, otherwise)


def _plausible(fitted: Fitted, total: int, widening: float, rng: np.random.Generator) -> Points:
    """Draws from every mode, the lighter ones beyond their mass: they may yet prove right."""
    modes = find_modes(fitted.flat_draws, fitted.log_density.ravel())
    shares = np.cumsum([0, *(mode.mass**0.5 for mode in modes)])
    counts = np.diff(np.round(total * shares / shares[-1])).astype(int)
    chosen = []
    for mode, count in zip(modes, counts, strict=True):
        ordered = mode.draws[np.argsort(mode.draws[:, 0])]
        drawn = ordered[((np.arange(count) + 0.5) / count * len(ordered)).astype(int)]
        # Towards or away from another draw, so that no two are the same and the shape is kept.
        gaps = (drawn - ordered[rng.integers(len(ordered), size=count)]) * rng.normal(
            size=(count, 1)
        )
        moved = _reflected(drawn + ((widening**2 - 1) / 2) ** 0.5 * gaps).clip(0, 1)
        chosen.append(_where_possible(fitted, moved, drawn))
    return rng.permutation(np.vstack(chosen))


def _reflected(unit: Float[np.ndarray, "points dim"]) -> Float[np.ndarray, "points dim"]:
    return 1 - np.abs(1 - np.abs(unit))
