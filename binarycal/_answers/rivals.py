"""Rival simulators of the same observations, ranked by their L2 distance from them.

Against debiased values v with weights W, two curves a and b differ in squared distance by
(a − b)ᵀ W (a + b − 2v). That is linear in v, so the data's noise gives it an SD of
2 √((a − b)ᵀ noise (a − b)). Each curve is at its own minimum, where the noise in θ has no effect to
first order. This is Vuong's test (Econometrica 57, 1989), for the L2 distance.
"""

from collections.abc import Iterator, Mapping
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from binarycal._answers.questions import Caveat
from binarycal._choices import NARROW
from binarycal._errors import InputError
from binarycal._fitting.estimates import LEVEL
from binarycal._fitting.model import Fitted, table_settings
from binarycal._fitting.record import Record, Result, parts
from binarycal._problem.variables import Inputs
from binarycal._runtime.compiling import compiled
from binarycal._tables.columns import setting_numbers
from binarycal._text import listed, option, quoted
from binarycal.core.arrays import AtNodes, Nodes, Scalar, Thetas
from binarycal.core.emulators import Simulator

Points = Float[np.ndarray, "points controls"]  # in the user's units

CANDIDATES = 256  # values of θ, among which each simulator's nearest curve is sought


class Rival(NamedTuple):
    name: Any
    fitted: Fitted
    record: Record


def read_rivals(fits: Mapping[Any, Result]) -> list[Rival]:
    """Refuse fits whose distances cannot be compared."""
    if not isinstance(fits, Mapping) or len(fits) < 2:
        raise InputError(
            "A comparison takes two or more fits, by name: {'hill': one, 'probit': other}."
        )
    for name, fit in fits.items():
        if not isinstance(fit, Result):
            raise InputError(
                f"{quoted(name)} is a {type(fit).__name__}. Give the result of calibrate or load."
            )
    rivals = [Rival(name, *parts(fit)) for name, fit in fits.items()]
    for rival in rivals:
        if rival.record.l2_distance is None or not rival.record.diagnostics.converged:
            raise InputError(f"The fit {quoted(rival.name)} failed. Mend it, or leave it out.")
        _require_alike(rivals[0], rival)
    return rivals


def ranking(rivals: list[Rival]) -> tuple[pd.DataFrame, list[Caveat]]:
    """The table that `compare` gives, and its warnings."""
    # One view of the data serves all. A poor simulator may mistake its own misfit for their noise.
    judge = min(rivals, key=lambda r: (not r.record.has_posterior, r.record.l2_distance)).fitted
    experiment = judge.experiment
    nodes = max(rival.fitted.loss_nodes or 0 for rival in rivals)
    if any(rival.fitted.experiment.simulated for rival in rivals):
        nodes = min(nodes, NARROW)  # an emulator's error is a full matrix
    physical: Any = judge.physical_shares(nodes or None)
    settings = table_settings(experiment, judge.settings.measure == "observed")
    x = settings.at(experiment.controls, physical.nodes)
    curves, variances = [], []
    for _, fitted, record in rivals:
        own, ratio = fitted.experiment.inputs, fitted.unit / judge.unit
        curve, variance = compiled(_nearest_curve)(
            simulator=fitted.simulator.on_cube(),
            candidates=_candidates(fitted, record),
            nodes=own.controls.to_unit(carried(x, experiment.inputs, own)),
            weights=physical.weights,
            values=physical.shares / ratio,
            optimise=None,
        )
        curves.append(ratio * curve)
        variances.append(ratio**4 * variance)
    means, own_variance = np.array(curves), np.array(variances)
    losses = (means * (means - 2 * physical.shares)) @ physical.weights
    if undefined := [r.name for r, loss in zip(rivals, losses, strict=True) if np.isnan(loss)]:
        raise InputError(
            f"The function of {listed(undefined)} gives NaN between the table's settings. Define "
            "it there, or calibrate all with the observed measure."
        )
    best = losses.argmin()
    excess, gaps = losses - losses[best], means - means[best]
    variance = (
        4 * np.sum(physical.noise.times(gaps) * gaps, axis=1) + own_variance + own_variance[best]
    )
    sd = np.sqrt(variance.clip(0)) * (np.arange(len(rivals)) != best)
    least = physical.weights @ (means[best] - physical.eta) ** 2
    columns = {
        "l2_distance": judge.unit * np.sqrt(least + excess),
        "excess": judge.unit**2 * excess,
        "excess_sd": judge.unit**2 * sd,
        "ruled_out": excess > NormalDist().inv_cdf((1 + LEVEL) / 2) * sd,
    }
    table = pd.DataFrame(columns, index=[rival.name for rival in rivals])
    return table.iloc[np.argsort(excess, kind="stable")], [*_caveats(rivals, rivals[best])]


def _caveats(rivals: list[Rival], best: Rival) -> Iterator[Caveat]:
    if best.record.warns("simulator_misfit"):
        message = f"{quoted(best.name)} is the nearest, but it does not match the data either."
        yield Caveat("simulator_misfit", message)
    if cut := [r.name for r in rivals if r is not best and r.record.warns("at_boundary")]:
        message = f"The best fit of {listed(cut)} is at the edge of a range. Widen that first."
        yield Caveat("at_boundary", message)


def _candidates(fitted: Fitted, record: Record) -> Float[np.ndarray, "candidates parameters"]:
    """The draws and minima matter where the fit's own loss is not this distance."""
    box = fitted.experiment.parameters
    minima = [box.to_unit(np.array([m.parameters[n] for n in box.names])) for m in record.minima]
    known = np.vstack([fitted.best, fitted.estimate, *minima, fitted.spread_draws(CANDIDATES)])
    return box.snapped(known[:CANDIDATES])


def _nearest_curve(
    simulator: Simulator, candidates: Thetas, nodes: Nodes, weights: AtNodes, values: AtNodes
) -> tuple[AtNodes, Scalar]:
    """And the variance of its squared distance, from the emulator's error."""
    curve = simulator.at(nodes, weights)
    means: Float[Array, "candidates nodes"] = jax.vmap(curve)(candidates)
    best = jnp.nanargmin((means - values) ** 2 @ weights)
    error = curve.covariance(candidates[best]).scaled(weights**0.5)
    # That of a quadratic form in a normal vector. An even choice of nodes gives its second term.
    step = -(-len(nodes) // NARROW)
    square = jnp.sum((step * error.block(slice(None, None, step))) ** 2)
    return means[best], 4 * error.of(weights**0.5 * (means[best] - values)) + 2 * square


def carried(x: Points, source: Inputs, target: Inputs) -> Points:
    """One fit's controls as another's, which may order them otherwise or hold other parameters."""
    points = target.controls.place(np.zeros((len(x), len(target.controls))))
    points[:, _columns(target)] = x[:, _columns(source)]
    return points


def _columns(inputs: Inputs) -> list[int]:
    """Those that the observations have, in an order that all fits share."""
    named = sorted(inputs.x_columns, key=inputs.controls.names.__getitem__)
    return named + [len(inputs.controls) - 1] * (inputs.outcomes > 1)


def _require_alike(one: Rival, other: Rival) -> None:
    pair = f"{quoted(one.name)} and {quoted(other.name)}"
    settings, stated = one.record.settings, other.record.settings
    for name in ("family", "measure"):
        if getattr(settings, name) != getattr(stated, name):
            raise InputError(f"{pair} differ in their {name}. Give both the same {option(name)}.")
    if settings.controls.keys() != stated.controls.keys():
        raise InputError(f"{pair} have different controls. Calibrate both with the same ones.")
    for name, own in settings.controls.items():
        # The observed measure does not depend on the ranges.
        if own != stated.controls[name] and (settings.measure == "uniform" or "levels" in own):
            raise InputError(
                f"{pair} differ in the range, scale or levels of {quoted(name)}, and so in the "
                "measure of their distances. State the same for both."
            )
    tables = _observations(one.fitted), _observations(other.fitted)
    if tables[0].shape != tables[1].shape or not np.allclose(*tables, rtol=1e-9, atol=0):
        raise InputError(
            f"{pair} were fitted to different observations, so their distances cannot be "
            "compared. Calibrate both to the same table."
        )
    if one.record.data.physical.clusters != other.record.data.physical.clusters:
        raise InputError(
            f"{pair} differ in their clusters. Give both the same {option('cluster')}."
        )


def _observations(fitted: Fitted) -> Float[np.ndarray, "rows columns"]:
    rows = fitted.experiment.physical
    x = rows.inputs[:, _columns(fitted.experiment.inputs)]
    table = np.column_stack([x, rows.outcomes, rows.trials])
    return table[np.argsort(setting_numbers(table))]
