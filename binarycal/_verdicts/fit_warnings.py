"""Warnings about the solvers, the estimate and the posterior, in plain words."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Float

from binarycal._fitting.diagnosis import UNDETERMINED, Diagnosis, spread_left
from binarycal._fitting.fitted import Fitted
from binarycal._fitting.intervals import interval_ends
from binarycal._inference.choices import DOUBT_LEVEL, MISFIT_LEVEL
from binarycal._inference.newton import on_boundary
from binarycal._inference.solutions import PaperSolution, PosteriorSolution
from binarycal._problem.box import Box
from binarycal._text import listed, option, quoted
from binarycal._verdicts.record import Diagnostics, Notice

MOST_R_HAT, LEAST_ESS, LEAST_ACCEPTANCE = 1.1, 50, 0.02  # past these, quantiles move between seeds
# Minima are rivals within a tenth of the distance (1.1² − 1), or within two in log likelihood.
RIVAL_SHARE, RIVAL_DEVIANCE = 0.21, 4
EDGE_SDS = 1.35  # a normal cut off at its peak has its mean 1.32 SDs from the cut
# A ridge's correlation matrix has an eigenvalue below THIN, and along it the data leave a share of
# the prior's variance. A far thinner one is a ridge even when it is short.
THIN, LONG = 0.25, 0.4
VERY_THIN, SHORT = 0.05, 0.1
FEW_CLUSTERS = 7  # degrees of freedom, below which the correction for few is itself rough
WIDEN = "Widen the range and, if you gave runs, add some there."
INVOLVED = 0.1  # a parameter's least share of a ridge's squared direction


def fit_warnings(
    fitted: Fitted, diagnosis: Diagnosis, diagnostics: Diagnostics
) -> Iterator[Notice]:
    solution = diagnosis.solution
    yield from _solver(diagnostics)
    yield from _undetermined(fitted, diagnosis)
    if isinstance(solution, PaperSolution):
        yield from _paper(fitted, solution)
    elif diagnosis.modes:
        yield from _combination(fitted, diagnosis, solution)
        yield from _posterior(fitted, diagnosis, solution)
        yield from _misfit(fitted, solution)
        yield from _clusters(fitted, solution)


def _point(box: Box, unit: Float[Any, " dim"]) -> str:
    return box.describe(box.from_unit(unit, clip=False))


def _names(box: Box, chosen: np.ndarray) -> str:
    return listed(name for name, keep in zip(box.names, chosen, strict=True) if keep)


def _solver(diagnostics: Diagnostics) -> Iterator[Notice]:
    r_hat, ess, acceptance = diagnostics.r_hat, diagnostics.ess, diagnostics.acceptance
    if not diagnostics.converged:
        yield Notice(
            "no_convergence",
            "A solver stopped before it converged, so the estimate cannot be trusted. Try float64 "
            f"or narrower ranges; {option('emulator', quoted('gp'))} in the place of a network; "
            "or, for the paper's method, a larger penalty.",
        )
    if diagnostics.draws == 0:
        yield Notice(
            "sampler_failed",
            "The sampler did not reach the posterior, so there is no estimate. Check that the "
            "priors overlap the ranges, and narrow the ranges if the data are very precise.",
        )
    elif r_hat is not None and ess is not None and acceptance is not None:
        mixed = r_hat < MOST_R_HAT and ess > LEAST_ESS and acceptance > LEAST_ACCEPTANCE
        if not mixed:
            yield Notice(
                "poor_mixing",
                f"The sampler's independent runs disagree (R-hat {r_hat:.2f}, {ess:.0f} effective "
                f"draws), so intervals and the masses of modes are rough. Raise {option('draws')}.",
            )


def _undetermined(fitted: Fitted, diagnosis: Diagnosis) -> Iterator[Notice]:
    box, loose = fitted.experiment.parameters, spread_left(fitted, diagnosis) >= UNDETERMINED
    as_target = loose & (loose.any() and _likelihood_would_determine(diagnosis))
    if as_target.any():
        yield Notice(
            "not_determined",
            f"The L2 distance hardly depends on {_names(box, as_target)}, so do not quote the "
            "estimate. But the simulator fits, and if you trust it the data do determine that: "
            f"use {option('method', quoted('likelihood'))}.",
        )
    if (loose & ~as_target).any():
        yield Notice(
            "not_determined",
            f"The data do not determine {_names(box, loose & ~as_target)}: the uncertainty is "
            "nearly that of the range or prior you gave. Do not quote the estimate.",
        )


def _likelihood_would_determine(diagnosis: Diagnosis) -> np.ndarray | bool:
    """Whether, with no sign of misfit, the Fisher information at θ̂ is far the greater."""
    solution = diagnosis.solution
    if not isinstance(solution, PosteriorSolution) or solution.term.misfit.p_value < DOUBT_LEVEL:
        return False
    term: Any = solution.term
    slope, used = term.best.slope, term.targets.trials > 0
    variance = term.loss.likelihood.variance(term.best.mean).clip(1e-12)
    noise = (term.targets.covariance(variance) + term.best.error)[np.ix_(used, used)]
    scores = term.scores.of_gap @ slope
    fisher = slope[used].T @ np.linalg.pinv(noise, 1e-14, hermitian=True) @ slope[used]
    trusting, own = (
        np.diag(np.linalg.inv(information + np.diag(diagnosis.prior_sd**-2.0)))
        for information in (fisher, scores.T / term.scores.noise @ scores)
    )
    return trusting < UNDETERMINED**2 * own


def _no_standard_error(box: Box, which: np.ndarray) -> Iterator[Notice]:
    if which.any():
        yield Notice(
            "at_boundary",
            f"The best value of {_names(box, which)} is at the edge of its range and may lie "
            f"beyond it, so there is no standard error. {WIDEN}",
        )


def _cut_off(fitted: Fitted, diagnosis: Diagnosis) -> Iterator[Notice]:
    """A posterior that its range cuts off. An end at 0, or at 1 for a share, cannot be moved."""
    box, draws = fitted.experiment.parameters, diagnosis.modes[0].draws
    near = np.abs([fitted.estimate, 1 - fitted.estimate]) < EDGE_SDS * draws.std(axis=0)
    cut = near | (interval_ends(draws) == [[0], [1]]) & (box.steps == 0)
    cut &= spread_left(fitted, diagnosis) < UNDETERMINED
    sentences, movable = [], False
    for side, index in zip(*np.nonzero(cut), strict=True):
        variable = box.variables[index]
        end = variable.high if side else variable.low
        movable |= end != 0 and not (side and end == 1 and variable.low >= 0)
        sentences.append(
            f"The data set no {'upper' if side else 'lower'} limit on {quoted(variable.name)}: its "
            f"interval is cut off by the edge of its range, at {variable.text(end)}."
        )
    if sentences:
        advice = [f"The best value may lie beyond. {WIDEN}"] * movable
        yield Notice("at_boundary", " ".join(sentences + advice))


def _paper(fitted: Fitted, solution: PaperSolution) -> Iterator[Notice]:
    box = fitted.experiment.parameters
    yield from _no_standard_error(box, np.asarray(on_boundary(solution.best)))
    if solution.at_constraint:
        yield Notice(
            "at_boundary",
            "The best value lies on the constraint, so there is no standard error. Use method "
            "'bayes'.",
        )
    if solution.singular:
        yield Notice(
            "singular",
            "The distance is flat in some direction (V or W is singular), so the data do not "
            "determine every parameter and there is no standard error. Method 'bayes' shows which.",
        )
    minima, distance = solution.minima, solution.distance
    values = minima.value[minima.distinct]
    noise = distance.weights @ distance.likelihood.variance(distance.values)
    margin = max(RIVAL_SHARE * minima.value[0], RIVAL_DEVIANCE * noise / fitted.trials)
    if (rivals := int(np.sum(values <= minima.value[0] + margin))) > 1:
        yield Notice(
            "several_minima",
            f"{rivals} minima fit almost equally well; the second is at "
            f"{_point(box, minima.theta[1])}. The interval covers only the first.",
        )


def _combination(
    fitted: Fitted, diagnosis: Diagnosis, solution: PosteriorSolution
) -> Iterator[Notice]:
    """A long, thin ridge: far narrower across than any one parameter would suggest."""
    box, draws = fitted.experiment.parameters, diagnosis.modes[0].draws / diagnosis.prior_sd
    if len(box) < 2 or not draws.std(axis=0).all():
        return
    if len(diagnosis.modes) == 1 and not solution.summary.mean_fits:
        yield Notice(
            "combination_not_determined",
            "The posterior is a curved ridge: the data determine only combinations of the "
            "parameters. The estimate is one central point on it, so use the joint draws.",
        )
        return
    thinness = np.linalg.eigvalsh(np.corrcoef(draws.T))[0]
    variances, axes = np.linalg.eigh(np.cov(draws.T))
    long = variances > (SHORT if thinness < VERY_THIN else LONG)
    mixed = (np.sum(axes**2 > INVOLVED, axis=0) > 1) & long
    if thinness < THIN and mixed.any():
        ridge = axes[:, np.flatnonzero(mixed)[-1]]
        ridge *= np.sign(ridge[np.abs(ridge).argmax()])
        falling = ridge < -(INVOLVED**0.5)
        against = f" while lowering {_names(box, falling)}" if falling.any() else " together"
        rising = _names(box, ridge > INVOLVED**0.5)
        yield Notice(
            "combination_not_determined",
            f"Raising {rising}{against} hardly changes the fit. The data "
            "determine only a combination of them: use the joint draws, or fix one from elsewhere.",
        )


def _posterior(
    fitted: Fitted, diagnosis: Diagnosis, solution: PosteriorSolution
) -> Iterator[Notice]:
    box, modes = fitted.experiment.parameters, diagnosis.modes
    if len(modes) > 1:
        each = "; ".join(f"{m.mass:.0%} near {_point(box, m.draws.mean(axis=0))}" for m in modes)
        yield Notice(
            "several_modes",
            f"The posterior has {len(modes)} separate modes: {each}. The estimate is from the "
            "mode with the most mass, and the interval spans them all.",
        )
    yield from _cut_off(fitted, diagnosis)
    share = np.asarray(solution.summary.emulator_share)
    if (limited := share > 0.5).any():
        cure = "More simulator runs, which `propose` can choose,"
        if diagnosis.route:
            cure = "Narrower ranges"
        yield Notice(
            "emulator_limited",
            f"Up to {share.max():.0%} of the variance of {_names(box, limited)} comes from the "
            f"emulator. {cure} would remove that part; more physical data, the rest.",
        )


def _misfit(fitted: Fitted, solution: PosteriorSolution) -> Iterator[Notice]:
    misfit, controls = solution.term.misfit, fitted.experiment.controls
    if not misfit.p_value < MISFIT_LEVEL:
        return
    gap = fitted.unit * misfit.gap
    place = _point(controls, misfit.place)
    where = f"most clearly off near {place}, where it is " if place else ""
    meaning = "The estimate is the nearest fit, and need not be the true value."
    if fitted.method.trusts_simulator:
        meaning = f"Method {quoted('likelihood')} assumes that it does: use {quoted('bayes')}."
    yield Notice(
        "simulator_misfit",
        f"The simulator does not match the data at any parameter value. It is {where}too "
        f"{'low' if gap > 0 else 'high'} by about {abs(gap):.2g}. {meaning}",
    )


def _clusters(fitted: Fitted, solution: PosteriorSolution) -> Iterator[Notice]:
    clusters, freedom = (
        fitted.experiment.physical.clusters,
        solution.term.targets.freedom,
    )
    if clusters is not None and freedom < FEW_CLUSTERS:
        yield Notice(
            "few_clusters",
            f"The {clusters.cluster.max() + 1:,} clusters give only {freedom:.1f} degrees of "
            "freedom "
            "for how clusters differ. Intervals were widened for that, but are rough. More "
            "clusters "
            "would help more than larger ones.",
        )
