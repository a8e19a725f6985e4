"""What is in doubt about a result, in plain words. docs/warnings.md explains each code.

`fit_warnings` judge the solvers, the estimate and the posterior; `data_warnings` the surfaces and
where the rows lie; and `table_warnings` tell what was found as the tables were read.
Those about the emulator are in `run_warnings.py`.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from binarycal._choices import DOUBT_LEVEL, MISFIT_LEVEL
from binarycal._fitting.estimates import LEVEL, interval_ends, sd_of
from binarycal._fitting.failures import failed_regions
from binarycal._fitting.model import (
    UNDETERMINED,
    Diagnosis,
    Fitted,
    Notice,
    emulator_shares,
    spread_left,
)
from binarycal._fitting.record import Diagnostics
from binarycal._fitting.refinement import LOST_FREEDOM, MINOR_SHARE, emulator_share
from binarycal._fitting.run_warnings import NEGLIGIBLE_SHARE, misses_detail
from binarycal._problem.experiment import Experiment
from binarycal._problem.options import Settings
from binarycal._problem.variables import Box
from binarycal._tables.columns import Rows
from binarycal._text import listed, option, quoted
from binarycal.core.bayes import PosteriorSolution
from binarycal.core.engine import METHODS
from binarycal.core.paper import PaperSolution
from binarycal.core.search import on_boundary
from binarycal.core.surfaces import FittedTable

# The solvers, the estimate and the posterior.

MOST_R_HAT, LEAST_ESS, LEAST_ACCEPTANCE = 1.1, 50, 0.02  # past these, quantiles move between seeds
# Minima are rivals within a tenth of the distance (1.1² − 1), or within two in log likelihood.
RIVAL_SHARE, RIVAL_DEVIANCE = 0.21, 4
# An edge is plausible if it is as dense as the ends of a normal's 95% interval: 0.058 / SD.
EDGE_DENSITY, EDGE_TAIL = 0.058, 0.01  # the second is the share of the draws that shows it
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
    yield from diagnosis.doubts
    yield from _undetermined(fitted, diagnosis)
    if isinstance(solution, PaperSolution):
        yield from _paper(fitted, solution)
    elif diagnosis.modes:
        yield from _ridge(fitted, diagnosis, solution)
        yield from _posterior(fitted, diagnosis, solution)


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
    as_target = loose & (loose.any() and likelihood_widths(fitted, diagnosis) < UNDETERMINED)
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


def likelihood_widths(fitted: Fitted, diagnosis: Diagnosis) -> Float[np.ndarray, " parameters"]:
    """That method's SDs over ours, from the Fisher information at θ̂. NaN if there is a misfit."""
    solution = diagnosis.solution
    if (
        not isinstance(solution, PosteriorSolution)
        or not solution.term.misfit_test.p_value >= DOUBT_LEVEL
        or fitted.method.trusts_simulator
    ):
        return np.full(len(fitted.estimate), np.nan)
    term: Any = solution.term
    slope, error = term.tangent.slope, term.tangent.error
    variance = term.loss.likelihood.variance(term.tangent.mean).clip(1e-12)
    noise = term.physical.covariance(variance)
    # What the plain deviance would give: its curvature, and the noise in its gradient.
    score = slope.T * (term.physical.trials > 0) / (noise.diagonal + abs(error.diagonal))
    spread = np.linalg.pinv(noise.of(score) + error.of(score), 1e-14, hermitian=True)
    fisher = score @ slope @ spread @ score @ slope
    trusting, own = (
        np.diag(np.linalg.inv(information + np.diag(diagnosis.prior_sd**-2.0)))
        for information in (fisher, term.information)
    )
    return np.sqrt(abs(trusting / own))


def _paper(fitted: Fitted, solution: PaperSolution) -> Iterator[Notice]:
    box = fitted.experiment.parameters
    if (at_edge := np.asarray(on_boundary(solution.best))).any():
        yield Notice(
            "at_boundary",
            f"The best value of {_names(box, at_edge)} is at the edge of its range and may lie "
            f"beyond it, so there is no standard error. {WIDEN}",
        )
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
    assert minima is not None
    values = minima.value[minima.distinct]
    noise = distance.weights @ fitted.eta.likelihood.variance(distance.eta)
    margin = max(RIVAL_SHARE * minima.value[0], RIVAL_DEVIANCE * noise / fitted.trials)
    if (rivals := int(np.sum(values <= minima.value[0] + margin))) > 1:
        yield Notice(
            "several_minima",
            f"{rivals} minima fit almost equally well; the second is at "
            f"{_point(box, minima.theta[1])}. The interval covers only the first.",
        )


def _ridge(fitted: Fitted, diagnosis: Diagnosis, solution: PosteriorSolution) -> Iterator[Notice]:
    """A long, thin ridge: far narrower across than any one parameter would suggest."""
    box, draws = fitted.experiment.parameters, diagnosis.modes[0].draws / diagnosis.prior_sd
    if len(box) < 2 or not draws.std(axis=0).all():
        return
    named = _best_combination(box, diagnosis.modes[0].draws, diagnosis.prior_sd)
    if len(diagnosis.modes) == 1 and not solution.summary.mean_fits:
        yield Notice(
            "combination_not_determined",
            "The posterior is a curved ridge: the data determine only combinations of the "
            f"parameters. The estimate is one central point on it, so use the joint draws.{named}",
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
            f"determine only a combination of them.{named} Use the joint draws, or fix one from "
            "elsewhere.",
        )
    elif named and (spread_left(fitted, diagnosis) >= UNDETERMINED).all():
        yield Notice("combination_not_determined", f"Only a combination is determined.{named}")


def _best_combination(box: Box, draws: Float[np.ndarray, "draws dim"], prior_sd: np.ndarray) -> str:
    """Words for the draws' thinnest direction, as a formula for `derive`, if it is determined."""
    variances, axes = np.linalg.eigh(np.cov((draws / prior_sd).T))
    if variances[0] > UNDETERMINED**2:
        return ""
    logs, values = np.array([v.log for v in box.variables]), box.from_unit(draws)
    values = np.where(logs, np.log(np.where(logs, values, 1)), values)
    best = axes[:, 0] / prior_sd * draws.std(axis=0) / (sd_of(values) + 1e-300)
    best /= best[abs(axes[:, 0]).argmax()]

    def serves(weights: np.ndarray) -> bool:
        return bool(sd_of(values @ weights) <= 1.1 * sd_of(values @ best))

    weights = best
    for index in np.argsort(abs(axes[:, 0]))[:-1]:  # as few terms as serve, and as few digits
        weights = fewer if serves(fewer := weights * (np.arange(len(box)) != index)) else weights
    rounded = (np.array([float(f"{w:.{digits}g}") for w in weights]) for digits in range(2, 18))
    weights, is_product = next(filter(serves, rounded)), logs[weights != 0].all()
    terms = []
    for index in sorted(np.flatnonzero(weights), key=lambda index: weights[index] != 1):
        name, weight = box.names[index], f"{weights[index]:.15g}"
        name = name if name.isidentifier() else quoted(name)
        plain = f"log({name})" if logs[index] and not is_product else name
        terms.append(
            plain if weight == "1" else f"{name}**{weight}" if is_product else f"{weight} * {plain}"
        )
    formula = (" * " if is_product else " + ").join(terms).replace("+ -", "- ")
    ends = np.quantile(values @ weights, [(1 - LEVEL) / 2, (1 + LEVEL) / 2])
    low, high = np.exp(ends) if is_product else ends
    return f" The best known is {formula}, from {low:.3g} to {high:.3g}." * (len(terms) > 1)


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
    share = emulator_shares(fitted, diagnosis)
    if (limited := share > 0.5).any():
        more_runs = "More simulator runs, which propose() can choose,"
        cure = "Narrower ranges" if diagnosis.route else more_runs
        yield Notice(
            "emulator_limited",
            f"Up to {share.max():.0%} of the variance of {_names(box, limited)} comes from the "
            f"emulator. {cure} would remove that part; more physical data, the rest.",
        )
    yield from _misfit(fitted, solution)
    clusters, freedom = fitted.experiment.physical.clusters, solution.term.physical.freedom
    if clusters is not None and freedom < FEW_CLUSTERS:
        physical: Any = solution.term.physical
        noise, cure = (
            physical.weights**2 * physical.per_trial,
            "More clusters would help more than larger ones.",
        )
        if noise.max() > noise.sum() / 2 and not fitted.weighs_rows:
            node = noise.argmax()
            cure = (
                f"The uniform measure gives {physical.weights[node]:.0%} of its weight to "
                f"{_point(fitted.experiment.controls, physical.nodes[node])}, which has only "
                f"{physical.trials[node] / physical.trials.sum():.2%} of the trials. Add trials "
                f"there, or use {option('measure', quoted('observed'))}."
            )
        yield Notice(
            "few_clusters",
            f"The {clusters.cluster.max() + 1:,} clusters give only {freedom:.1f} degrees of "
            "freedom for how clusters differ. Intervals were widened for that, but are rough. "
            + cure,
        )


def _cut_off(fitted: Fitted, diagnosis: Diagnosis) -> Iterator[Notice]:
    """A posterior that its range cuts off. An end at 0, or at 1 for a share, cannot be moved."""
    box, draws = fitted.experiment.parameters, diagnosis.modes[0].draws
    room = np.quantile([draws, 1 - draws], EDGE_TAIL, axis=1)
    near = room * EDGE_DENSITY < EDGE_TAIL * draws.std(axis=0)
    near &= (box.steps == 0) | (np.abs([fitted.estimate, 1 - fitted.estimate]) < box.steps)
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


def _misfit(fitted: Fitted, solution: PosteriorSolution) -> Iterator[Notice]:
    misfit, controls = solution.term.misfit_test, fitted.experiment.controls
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


# The surfaces, and where the rows lie. These hold for every method.

FAR = 0.1  # of the range, for each control: about where a smooth surface starts to guess
MOST_EMPTY = 0.1  # the share of the measure that may lie that far from data
MOST_LEAN = 0.1  # of the trials' centre from the middle, beyond its own noise
MOST_NAMED = 3  # regions or tables, in one warning
FLOAT32_TRIALS = 1_000_000  # beyond, rounding in the curvature swamps the prior


def data_warnings(fitted: Fitted, diagnosis: Diagnosis) -> Iterator[Notice]:
    experiment, runs = fitted.experiment, fitted.experiment.simulated
    yield from _table(fitted, "physical", experiment.physical, diagnosis.physical)
    if runs and diagnosis.runs:
        # These faults are carried in the emulator's error, so they matter only if that does.
        least_shares = {"low_rank": MINOR_SHARE, "overdispersion": NEGLIGIBLE_SHARE}
        for notice in _table(fitted, "simulated", runs, diagnosis.runs):
            if not emulator_share(diagnosis.solution) < least_shares.get(notice.code, 0):
                yield replace(notice, of_runs=True)
    if regions := failed_regions(experiment):
        places = "; or where ".join(r.describe(experiment.inputs.box) for r in regions[:MOST_NAMED])
        more = ", and in smaller parts of the ranges" * (len(regions) > MOST_NAMED)
        yield Notice(
            "failed_region",
            f"Runs fail where {places}{more}. The emulator can only guess there, and proposed "
            "runs keep out. Mend the simulator or, if such values are impossible, narrow the "
            f"ranges or give a {option('constraint')}.",
        )
    x = experiment.controls.to_unit(experiment.physical.inputs)
    if beyond := int((np.abs(x - 0.5) > 0.501).any(axis=1).sum()):
        role = "shape the physical surface, but the L2 distance covers only the ranges"
        yield Notice(
            "outside_range",
            f"{beyond:,} physical settings lie outside the controls' ranges. They "
            f"{'were used like the others' if fitted.weighs_rows else role}.",
        )
    if experiment.repeated_run:
        yield Notice(
            "repeated_runs",
            f"{experiment.repeated_run}. Every row was counted as an independent run, so "
            "the result may be wrong. Keep one row for each run, such as its last step, or the "
            "total over its agents.",
            of_runs=True,
        )
    if diagnosis.jumps:
        yield Notice(
            "function_jumps",
            f"The function jumps between the observed values of {listed(diagnosis.jumps)}, and the "
            "uniform measure compares it there with a smooth curve, which biases the estimate. "
            f"Use {option('measure', quoted('observed'))}.",
        )
    if not fitted.weighs_rows:
        yield from _uneven(fitted)


def _table(fitted: Fitted, name: str, rows: Rows, table: FittedTable) -> Iterator[Notice]:
    settings, is_runs = fitted.settings, name == "simulated"
    if rows.dropped:
        yield Notice(
            "rows_dropped",
            f"{rows.dropped:,} of the {name} rows had a missing value and were left out. If one "
            "outcome is more likely to be missing, as when runs crash, the result is biased.",
        )
    if settings.outcome_family.has_exposure and name == fitted.experiment.without_trials:
        yield Notice(
            "assumed_exposure",
            f"The {name} table has no column {quoted(settings.trials)}, so each row was given an "
            "exposure of 1. Any other value would change the result: add the column.",
        )
    # Clusters allow for it, and errors that neighbours share are the emulator's fault.
    explained = misses_detail(table) if is_runs else settings.cluster is not None
    if table.dispersion.is_clear and not explained:
        yield Notice("overdispersion", _overdispersion(fitted, name, table))
    amount = (rows.outcomes if settings.outcome_family.has_exposure else rows.trials).sum()
    if settings.dtype == "float32" and amount > FLOAT32_TRIALS:
        yield Notice(
            "low_precision",
            f"The {name} table is too large for the precision of float32, so the estimate and "
            f"its interval may be wrong. Use {option('dtype', quoted('float64'))}.",
        )
    # The physical surface only steadies the Bayesian loss; for the paper it is the target.
    matters = is_runs or not fitted.method.has_posterior
    if matters and not settings.deterministic and table.checks.lost_freedom > LOST_FREEDOM:
        rank = len(table.gp.centres)
        yield Notice(
            "low_rank",
            f"The {name} table was fitted by an approximation of rank {rank}, which misses "
            "detail that the table could show. Try "
            f"{option('rank', str(2 * rank))}, and see whether the result moves.",
        )


def _overdispersion(fitted: Fitted, name: str, table: FittedTable) -> str:
    ratio, kind = table.dispersion.ratio, fitted.settings.outcome_family.rows
    done = "To allow for that, they were given less weight, which widens the intervals."
    if table.divisor == 1:
        done = (
            "The paper's formula takes no account of that, so its interval is "
            "too narrow. Use method 'bayes'."
        )
    elif name == "simulated" and table.dispersion.freedom == np.inf:  # no replicates show it
        done = (
            "The runs may depend on an input that is not named, or change faster than the "
            f"emulator can follow. {done}"
        )
    elif name == "physical":
        done += f" If some rows share a subject or a batch, name it with {option('cluster')}."
    return f"The {name} rows vary {ratio:.1f} times as much as {kind} do. {done}"


def _uneven(fitted: Fitted) -> Iterator[Notice]:
    from scipy.spatial import KDTree

    rows, controls = fitted.experiment.physical, fitted.experiment.measured
    x = controls.to_unit(rows.inputs)
    even = controls.to_unit(controls.place(np.random.default_rng(0).random((1024, len(controls)))))
    ordered = [variable.varies and variable.is_ordered for variable in controls.variables]
    # A grid with as many values of each control leaves gaps too, which are no fault.
    values = [max(len(np.unique(column)), 3) for column in rows.inputs.T[ordered]]
    far = max(FAR * max(sum(ordered), 1), np.linalg.norm(0.5 / (np.array(values) - 1)))
    empty = np.mean(KDTree(x).query(even)[0] > far)
    cure = f"Use {option('measure', quoted('observed'))}"
    if empty > MOST_EMPTY:
        yield Notice(
            "sparse_physical",
            f"{empty:.0%} of the controls' range is far from any physical setting, but the "
            f"uniform measure gives it full weight. {cure}, or narrow the range.",
        )
    elif not fitted.method.has_posterior:
        centre = np.average(x, axis=0, weights=rows.trials)
        if (np.abs(centre - even.mean(axis=0)) > MOST_LEAN + fitted.trials**-0.5).any():
            yield Notice(
                "uneven_design",
                "The paper's standard error assumes trials spread evenly over the controls, and "
                f"these are not. {cure}, or method 'bayes'.",
            )


# What was found while the tables were read.


def table_warnings(experiment: Experiment, settings: Settings) -> Iterator[Notice]:
    if empty := experiment.empty_tables:
        more = f" and {len(empty) - MOST_NAMED:,} more" * (len(empty) > MOST_NAMED)
        yield Notice(
            "empty_tables",
            f"{', '.join(empty[:MOST_NAMED])}{more} had no rows, and the rest were read without "
            f"{'them' if len(empty) > 1 else 'it'}. If jobs failed at particular settings, the "
            "result may be biased.",
        )
    if experiment.shared_seeds:
        yield Notice(
            "shared_seeds",
            f"{experiment.shared_seeds}. Runs that start from one seed share their luck, which "
            "the emulator takes for the simulator's behaviour, so the interval may be far too "
            "narrow. Make the runs again, each with a seed of its own, such as its row's number.",
            of_runs=True,
        )
    if found := experiment.cumulative:
        cure = f"If so, give {option('cumulative', quoted(found.control))}"
        group = option("cluster", quoted(found.group)) if found.group else option("cluster")
        cure += f", or name the rows that share them with {group}"
        method = ", and use method 'bayes'" * (not METHODS[settings.method].has_posterior)
        yield Notice(
            "cumulative_counts",
            f"{quoted(found.outcome)} seems to count the same individuals at each "
            f"{quoted(found.control)}: it moves too steadily for counts of separate groups. "
            f"The rows were taken as independent, so the interval is too narrow. {cure}{method}.",
        )
