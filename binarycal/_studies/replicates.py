"""The drawing of one replicate's data from a problem."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float, Int, PRNGKeyArray

from binarycal._inference.domain import uniform
from binarycal._inference.emulator import AtNodes, Nodes, Theta, Thetas
from binarycal._inference.minimise import search
from binarycal._inference.newton import on_boundary
from binarycal._inference.nodes import integration_nodes
from binarycal._inference.objective import L2Objective, sandwich
from binarycal._inference.simulators import Simulator
from binarycal._latent.data import Data
from binarycal._latent.likelihoods import FAMILIES
from binarycal._problem.box import Box
from binarycal._problem.on_cube import domain_of
from binarycal._studies.posed import Posed

TRUTH_MARGIN = 0.1  # of each range, at either end, from which no truth is drawn


class Replicate(NamedTuple):
    """On the unit cube."""

    physical: Data
    cluster: Int[Array, " points"] | None
    simulated: Data
    truth: Theta
    asymptotic_sd: Theta


def draw_replicate(
    posed: Posed, key: PRNGKeyArray, physical: int, simulated: int, measure: str
) -> Replicate:
    problem, inputs, dtype = posed.problem, posed.inputs, jnp.dtype(posed.dtype)
    domain, controls = domain_of(inputs, posed.constraint, posed.dtype), len(inputs.controls)
    truth_key, x_key, run_key, physical_key, simulated_key = jax.random.split(key, 5)

    def observed(key: PRNGKeyArray, points: Array, mean: Array, cluster: Array | None) -> Data:
        if problem.family == "poisson":
            outcomes = jax.random.poisson(key, mean)
        else:
            outcomes = _levels(key, mean, cluster, problem.correlation) < mean
        return Data(points, jnp.where(jnp.isfinite(mean), outcomes, jnp.nan))

    def inner(shares: Thetas) -> Thetas:
        return _placed(inputs.parameters, TRUTH_MARGIN + (1 - 2 * TRUTH_MARGIN) * shares)

    truth = domain.redrawn(truth_key, inner(uniform(truth_key, (1, domain.dim), dtype)), inner)[0]
    if problem.truth is not None:
        truth = jnp.asarray(posed.fixed_truth, dtype)
    simulator, reality = posed.simulator_for(truth), posed.reality_for(truth)
    random = problem.design == "random"
    x = uniform(x_key, (physical, controls), dtype) if random else posed.place(physical)
    x, cluster = _placed(inputs.controls, x), None
    if problem.clusters:
        cluster = jnp.arange(physical) % problem.clusters
    data = observed(physical_key, x, _values(reality, x, truth), cluster)

    runs = _placed(inputs.box, uniform(run_key, (simulated, controls + domain.dim), dtype))
    at, theta = runs[:, : -domain.dim], runs[:, -domain.dim :]
    theta = domain.snapped(domain.redrawn(run_key, theta))
    means = jax.vmap(lambda x, theta: _values(simulator, x[None], theta)[0])(at, theta)

    nodes, weights = integration_nodes(data, inputs.controls.measure(measure), 2048)
    objective = L2Objective(_values(reality, nodes, truth), simulator, nodes, weights)
    target = search(objective, domain, 8, dtype)[0].theta[0] if posed.has_own_target else truth
    theorem = sandwich(objective, target, physical, FAMILIES[problem.family]).covariance
    assumed = (measure == "observed" or not callable(problem.design)) and not problem.correlation
    sd = jnp.where(assumed & ~on_boundary(target).any(), jnp.sqrt(jnp.diagonal(theorem)), jnp.nan)
    table = observed(simulated_key, jnp.hstack([at, theta]), means, None)
    return Replicate(data, cluster, table, target, sd)


def _values(simulator: Simulator, x: Nodes, theta: Theta) -> AtNodes:
    return simulator.at(x, jnp.ones_like(x[:, 0]))(theta)


def _placed(box: Box, shares: Float[Array, "points dim"]) -> Float[Array, "points width"]:
    plain = isinstance(box.measure("uniform"), str)
    return shares if plain else box.to_unit(box.place(shares, jnp), jnp)


def _levels(
    key: PRNGKeyArray, like: AtNodes, cluster: Int[Array, " nodes"] | None, correlation: float
) -> AtNodes:
    """Uniform numbers, tied within each cluster by a Gaussian copula."""
    levels = uniform(key, like.shape, like.dtype)
    if cluster is None:
        return levels
    shared = jax.random.normal(jax.random.fold_in(key, 1), like.shape, jnp.float32)[cluster]
    return ndtr(correlation**0.5 * shared + (1 - correlation) ** 0.5 * ndtri(levels))
