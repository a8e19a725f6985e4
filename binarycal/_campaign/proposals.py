"""The next simulator runs, in the user's units."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from binarycal._errors import InputError
from binarycal._fitting.fitted import Fitted
from binarycal._fitting.host import HOST, Host, on_host
from binarycal._fitting.model import Model
from binarycal._fitting.modes import find_modes
from binarycal._fitting.pipeline import fit_experiment, prepare
from binarycal._fitting.stages import draw
from binarycal._inference.acquisition import EXPLORE_EVERY, PICKS, PLAUSIBLE, choose_runs
from binarycal._inference.points import sobol_points
from binarycal._inference.term import Term
from binarycal._inference.weighing import survey
from binarycal._limits import MAX_RUNS, check_count, check_seed
from binarycal._problem.box import Box
from binarycal._problem.experiment import Experiment
from binarycal._problem.function import Direct
from binarycal._problem.options import Options
from binarycal._runtime.compiling import compiled

Points = Float[np.ndarray, "points dim"]

STEERING_DRAWS = 512
CANDIDATES, REACH = 1024, 0.3
WAVE_RUNS, WAVE_WIDENING = 1024, 2.0  # more runs than picks could place are drawn as a wave
JITTER = 0.02  # between the runs that share a pick, on the unit cube
WIDENING = 1.3  # of each mode: its tails stay heavy until runs have been made in them

_choose = compiled(choose_runs)


class Belief(NamedTuple):
    """What the next runs are chosen by."""

    model: Model
    term: Term
    draws: Points
    log_density: Float[np.ndarray, " points"]
    emulator_share: float = 1.0  # the largest, of any parameter's variance


def interim_belief(experiment: Experiment, options: Options, budget: int) -> Belief | None:
    """From a quick fit to the runs so far. None if its sampler fails."""
    steering = replace(options, method="bayes") if options.method == "paper" else options
    found = prepare(experiment, steering, None, budget, brief=True)
    with on_host():
        weighed = found.weighed or found.model.weighed()
        samples = draw(weighed, found.prior, STEERING_DRAWS, np.random.default_rng(options.seed))
        shares = survey(HOST, weighed, samples).emulator_share
    if not samples.finished:
        return None
    draws = np.reshape(samples.draws, (-1, len(shares)))
    return Belief(found.model, weighed.term, draws, np.ravel(samples.log_density), shares.max())


def propose(fitted: Fitted, count: int, seed: int) -> Points:
    """The values of all that the user named."""
    count, seed = check_count("n", count, 1, MAX_RUNS), check_seed(seed)
    if fitted.experiment.simulated is None:
        raise InputError("This fit was made from an exact function, so runs would add nothing.")
    backend, fitted = fitted.backend, to_steer_by(fitted)
    with on_host():
        term = fitted.weighed(fitted.best, backend).term
    return next_runs(
        Belief(fitted, term, fitted.flat_draws, fitted.log_density.ravel()), count, seed
    )


def to_steer_by(fitted: Fitted) -> Fitted:
    """The paper's method has no posterior, so its data are fitted again by the default."""
    if fitted.settings.method == "paper":
        options = Options.among(vars(fitted.settings) | {"constraint": None, "method": "bayes"})
        simulator = fitted.simulator if fitted.experiment.simulated is None else None
        lent = simulator.function.given if isinstance(simulator, Direct) else simulator and fitted
        fitted, _ = fit_experiment(fitted.experiment, options, lent)
    if not fitted.draws.size:
        raise InputError(
            "The sampler failed, so there is nothing to steer by. Use a design instead."
        )
    return fitted


def next_runs(belief: Belief, count: int, seed: int, failed_runs: int = 0) -> Points:
    experiment = belief.model.experiment
    assert experiment.simulated is not None
    # Each round gets its own candidates, even if the seed is left alone.
    rng = np.random.default_rng([seed, len(experiment.simulated.trials) + failed_runs])
    with on_host():
        unit = (_wave if count >= WAVE_RUNS else _picked)(belief, count, rng)
    inputs = experiment.inputs
    return inputs.box.from_unit(unit)[:, inputs.x_columns + inputs.theta_columns]


def _wave(belief: Belief, count: int, rng: np.random.Generator) -> Points:
    """Many runs: θ from the widened posterior, at the settings that it leans on."""
    model, term = belief.model, belief.term
    targets: Any = term.loss.targets
    controls, variance = (
        model.experiment.controls,
        np.maximum(term.loss.likelihood.variance(term.best_mean), 0),
    )
    lean = np.linalg.norm(term.tangent.to_score, axis=0) * np.sqrt(variance)
    share = targets.weights + lean / (lean.sum() + 1e-300)
    x = targets.nodes[rng.choice(len(share), count, p=share / share.sum())]
    theta = _plausible(belief, count, WAVE_WIDENING, rng)
    anywhere = np.arange(count) % EXPLORE_EVERY == 0
    x[anywhere] = controls.to_unit(controls.place(rng.random((anywhere.sum(), len(controls)))))
    theta[anywhere] = model.backend.admitted(rng.random(theta[anywhere].shape))
    return np.hstack([x, theta])


def _picked(belief: Belief, count: int, rng: np.random.Generator) -> Points:
    """Few runs: each is chosen for the variance that it removes."""
    model, inputs, backend = belief.model, belief.model.experiment.inputs, belief.model.backend
    weight = np.asarray(model.unit / model.divisors[1] * max(1.0, count / PICKS))
    width = inputs.controls.width
    plausible = _plausible(belief, PLAUSIBLE, WIDENING, rng)
    candidates, anywhere = _candidates(inputs.controls, plausible, backend, rng)
    picks = _choose(belief.term, plausible, candidates, anywhere, weight)
    unit = candidates[picks[np.arange(count) % PICKS]]
    if count > PICKS:
        moved = _reflected(unit[PICKS:] + rng.uniform(-JITTER, JITTER, unit[PICKS:].shape))
        moved[:, width:] = _where_possible(backend, moved[:, width:], unit[PICKS:, width:])
        unit[PICKS:] = moved
    return unit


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
    theta, otherwise = (np.asarray(backend.snapped(each)) for each in (theta, otherwise))
    return np.where((backend.admitted(theta) == theta).all(axis=1)[:, None], theta, otherwise)


def _plausible(belief: Belief, total: int, widening: float, rng: np.random.Generator) -> Points:
    """Draws from every mode, the lighter ones beyond their mass: they may yet prove right."""
    modes = find_modes(belief.draws, belief.log_density)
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
        chosen.append(_where_possible(belief.model.backend, moved, drawn))
    return rng.permutation(np.vstack(chosen))


def _reflected(unit: Float[np.ndarray, "points dim"]) -> Float[np.ndarray, "points dim"]:
    return 1 - np.abs(1 - np.abs(unit))
