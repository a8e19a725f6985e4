"""Where the runs cannot support the answer, in plain words. docs/warnings.md explains each code."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from binarycal._fitting.held_out import HeldOut
from binarycal._fitting.model import Diagnosis, Fitted, Notice
from binarycal._fitting.refinement import LOST_FREEDOM, MINOR_SHARE, emulator_share
from binarycal._points import sobol_points
from binarycal._problem.variables import Box, Variable
from binarycal._tables.columns import Rows
from binarycal._text import listed, option, quoted
from binarycal.core.bayes import PosteriorSolution
from binarycal.core.checks import LEAST_GAIN, MOST_FACTOR
from binarycal.core.data import scattered
from binarycal.core.surfaces import FittedTable

Points = Float[np.ndarray, "points inputs"]

NEGLIGIBLE_SHARE = MINOR_SHARE / MOST_FACTOR  # still minor, if the error is far more than claimed
# Held-out errors must be both large and far beyond chance, since one fit makes several such tests.
MOST_SCATTER, MOST_SCATTER_Z, MOST_NEIGHBOUR_Z = 1.5, 4.0, 3.5
MOST_RATIO = 2.0  # of the runs' dispersion, beyond which it would matter in the observations
# In SDs of the estimate: the gap between the runs around it, and their held-out error.
MOST_GAP, MOST_DOUBT = 2.0, 3.0
# Values are spaced by logarithms if they span this ratio, and their logarithms are this near even.
LOG_RATIO, LOG_UNEVENNESS = 100, 0.1
# A random design of n runs stops about 1/n short of each end, so five times that is allowed.
CHANCE_MARGIN, MARGINS = 5, (0.05, 0.2)
SPACE_POINTS, DRAWS_CHECKED, MOST_RUNS = 1024, 64, 2048  # that are looked at
MOST_BEYOND = 0.05  # of the draws where no run was made: more could move an interval's end
# A region counts as empty if an even design would have had this many runs in it, and it is this
# share of the space. Chance leaves none so large.
EXPECTED_RUNS, LEAST_VOLUME = 16, 0.02

TOO_SURE = (
    "worse than it claims to, so intervals may be too narrow. The response may jump, or depend on "
    "an input that is not named; a log scale or narrower ranges may help"
)


def run_warnings(fitted: Fitted, diagnosis: Diagnosis, held: HeldOut | None) -> Iterator[Notice]:
    experiment, runs = fitted.experiment, fitted.experiment.simulated
    if diagnosis.calls_emulator:
        yield Notice(
            "emulator_as_function",
            "The function uses another fit's emulator, which was taken for exact, so the interval "
            "leaves out its error and is too narrow. Give that fit in the place of the function.",
        )
    if runs is None:
        return
    if diagnosis.runs:
        # The check near the answer judges exact values, and errors too small to matter.
        is_small = emulator_share(diagnosis.solution) < NEGLIGIBLE_SHARE
        yield from _everywhere(diagnosis.runs, fitted.settings.deterministic or is_small)
        yield from _scatter(fitted, diagnosis.runs)
    if held and isinstance(diagnosis.solution, PosteriorSolution):
        yield from _near_the_answer(fitted, diagnosis, held)
    theta = runs.inputs[:, len(experiment.controls) :]
    yield from _one_at_a_time(experiment.parameters, theta)
    yield from _log_spaced(experiment.parameters, theta)
    yield from _beyond_runs(fitted, experiment.controls.to_unit(experiment.physical.inputs), runs)


def misses_detail(runs: FittedTable) -> bool:
    """Whether scatter is the emulator's fault: neighbours share it, or its rank is short."""
    unreplicated = runs.dispersion.is_clear and runs.dispersion.freedom == np.inf
    short = unreplicated and runs.checks.lost_freedom > LOST_FREEDOM
    return bool(runs.checks.neighbour_z > MOST_NEIGHBOUR_Z or short)


def _everywhere(runs: FittedTable, is_judged: bool) -> Iterator[Notice]:
    too_sure = runs.checks.scatter > MOST_SCATTER and runs.checks.scatter_z > MOST_SCATTER_Z
    if (too_sure or misses_detail(runs)) and not is_judged:
        fault = TOO_SURE
    elif not runs.checks.gain > LEAST_GAIN:
        fault = "no better than a constant does. Add runs, or check that the inputs matter"
    else:
        return
    yield Notice("poor_emulator", f"The emulator predicts held-out runs {fault}.", of_runs=True)


def _scatter(fitted: Fitted, runs: FittedTable) -> Iterator[Notice]:
    ratio, settings = runs.dispersion.ratio, fitted.settings
    simulated, physical = fitted.experiment.simulated, fitted.experiment.physical
    assert simulated is not None
    # The variance of one run's luck, over that of the noise in all the observations together.
    luck = (ratio - 1) * physical.trials.sum() / simulated.trials.mean()
    if runs.dispersion.is_clear and ratio > MOST_RATIO and luck > 1 and settings.cluster is None:
        yield Notice(
            "scatter_of_runs",
            f"The runs scatter {ratio:.1f} times as much as {settings.outcome_family.rows} do. If "
            "that is the luck of a whole run, as in an outbreak, the same scatter applies to the "
            "observations too. Rows that share one draw of luck cannot show it, so the interval "
            "is then too narrow. Observe several, and name the column that tells them apart with "
            f"{option('cluster')}.",
            of_runs=True,
        )


def _near_the_answer(fitted: Fitted, diagnosis: Diagnosis, held: HeldOut) -> Iterator[Notice]:
    excess = np.mean(held.z**2) - 1
    # The runs at one value of a grid err together, so they are few tests.
    tests = min(len(held.z), held.groups)
    is_clear = excess > max(MOST_SCATTER - 1, MOST_SCATTER_Z * (2 / tests) ** 0.5)
    if is_clear and excess * emulator_share(diagnosis.solution) > MINOR_SHARE:
        yield Notice("poor_emulator", f"Near the answer, the emulator predicts runs {TOO_SURE}.")
    term: Any = diagnosis.solution.term  # type: ignore[union-attr]
    variable, slope = fitted.experiment.parameters.variables[held.parameter], term.tangent.slope
    variance = term.loss.likelihood.variance(term.tangent.mean) + 1e-12
    steepness = (term.physical.weights @ (slope[:, held.parameter] ** 2 / variance)) ** 0.5
    sd = fitted.covariance[held.parameter, held.parameter] ** 0.5
    gap = np.ptp(held.around) - variable.step
    if gap > MOST_GAP * sd and held.doubt > MOST_DOUBT * steepness * sd:
        below, above = map(variable.text, variable.at(held.around))
        log = ", give it a log scale" * (not variable.log and variable.low > 0)
        yield Notice(
            "sparse_runs",
            f"Too few runs lie near the answer to check the emulator there: none has "
            f"{quoted(variable.name)} between {below} and {above}. The interval holds only if the "
            f"response is smooth across that gap. Narrow the range{log} and run again, or add the "
            "runs that propose() chooses.",
        )


def _one_at_a_time(box: Box, theta: Points) -> Iterator[Notice]:
    """Such a design's base is each parameter's commonest value."""
    if np.sum(np.ptp(theta, axis=0) > 0) < 2 or len(np.unique(theta[:, 0])) == len(theta):
        return
    distinct = np.unique(theta, axis=0)
    counted = (np.unique(column, return_counts=True) for column in distinct.T)
    base = [values[counts.argmax()] for values, counts in counted]
    if (distinct != base).sum(axis=1).max() == 1:
        yield Notice(
            "sparse_runs",
            f"The runs change one parameter at a time from {box.describe(np.array(base))}, so they "
            "cannot show how the parameters act together. The emulator guesses that, and the "
            "interval may be far off. Add runs from design(), or those that propose() chooses.",
        )


def _log_spaced(box: Box, theta: Points) -> Iterator[Notice]:
    for variable, column in zip(box.variables, theta.T, strict=True):
        values = np.unique(column)
        is_linear = type(variable) is Variable and not variable.log
        if not (is_linear and len(values) > 2 and 0 < LOG_RATIO * values[0] <= values[-1]):
            continue
        shares = np.log(values / values[0]) / np.log(values[-1] / values[0])
        if abs(shares - np.linspace(0, 1, len(values))).max() < LOG_UNEVENNESS + 0.5 / len(values):
            low, high = f"{variable.low or values[0]:.3g}", f"{variable.high:.3g}"
            yield Notice(
                "log_spaced_runs",
                f"The runs are spaced by logarithms in {quoted(variable.name)}, but its range is "
                "linear, so the prior puts nearly all its weight on the largest values. Declare "
                f"the range as ({low}, {high}, 'log'), or in the shell as {low}:{high}:log.",
            )


def _beyond_runs(fitted: Fitted, x: Points, runs: Rows) -> Iterator[Notice]:
    """In any one input, and then in the parameters together. `x` is the physical settings."""
    box, parameters = fitted.experiment.inputs.box, fitted.experiment.parameters
    unit = box.to_unit(runs.inputs)
    possible = fitted.admitted(sobol_points(SPACE_POINTS, len(parameters)))
    low, high = (np.append(f(x, axis=0), f(possible, axis=0)) for f in (np.min, np.max))
    margin = np.clip(CHANCE_MARGIN / len(runs.trials), *MARGINS)
    short = np.maximum(unit.min(axis=0) - low, high - unit.max(axis=0)) > margin
    owners = np.repeat(box.names, [variable.width for variable in box.variables])
    if names := [*dict.fromkeys(owners[short])]:
        what = "physical settings" if short[: x.shape[1]].any() else "parameter ranges"
        yield Notice(
            "outside_simulated",
            f"The {what} reach beyond the simulator's runs in {listed(names)}, where the emulator "
            "can only guess. Add runs there.",
        )
    if len(parameters) < 2 or not np.isfinite(fitted.estimate).all():
        return
    draws = parameters.snapped(fitted.spread_draws(DRAWS_CHECKED))
    if (share := _share_beyond(draws, unit[:, x.shape[1] :], possible)) > MOST_BEYOND:
        what = f"{share:.0%} of the posterior" if fitted.draws.size else "The estimate"
        yield Notice(
            "outside_simulated",
            f"{what} lies where no run was made, so the emulator can only guess. Add runs there "
            f"or, if such values are impossible, say so with {option('constraint')}.",
        )


def _share_beyond(points: Points, runs: Points, probes: Points) -> float:
    """The share of `points` in an empty ball, or beyond the runs' hull in an empty half-space.

    `probes` are spread over all that is possible, and measure volumes.
    """
    from scipy.optimize import nnls
    from scipy.spatial import KDTree
    from scipy.spatial.distance import cdist

    runs = np.unique(runs[np.argsort(scattered(len(runs)))[: 64 * MOST_RUNS]], axis=0)
    runs = runs[np.argsort(scattered(len(runs)))[:MOST_RUNS]]
    needed = int(len(probes) * max(EXPECTED_RUNS / len(runs), LEAST_VOLUME))
    if needed > len(probes) / 2:
        return 0.0
    tree = KDTree(runs)

    def in_empty_ball(centres: Points) -> Bool[np.ndarray, " points"]:
        squares = cdist(centres, probes, "sqeuclidean")
        return np.sum(squares < tree.query(centres)[0][:, None] ** 2 - 1e-12, axis=1) > needed

    if not in_empty_ball(np.vstack([probes[:128], points])).any():
        return 0.0
    beyond = in_empty_ball(points)
    corners = np.vstack([runs.T, np.full(len(runs), 100.0)])  # the last row makes weights sum to 1
    for index in np.flatnonzero(~beyond):
        nearest = nnls(corners, np.append(points[index], 100.0), maxiter=10**5)[0] @ runs
        if np.linalg.norm(outward := points[index] - nearest) > 1e-3:
            past = np.sum(probes @ outward > (runs @ outward).max())
            beyond[index] = past > max(needed, 0.05 * len(probes))
    return float(beyond.mean())
