"""What is asked of a NumPyro distribution, however it is built up from others."""

import inspect
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


def log_density(distribution: Any, values: Any) -> Array:
    """−∞ outside the support. NumPyro forgets a support that is shifted, scaled or mixed."""
    from numpyro import distributions as dist

    values = jnp.asarray(values)
    if type(distribution).log_prob is dist.TransformedDistribution.log_prob:
        total = jnp.zeros_like(values)
        for transform in reversed(distribution.transforms):
            before = transform.inv(values)
            total, values = total - transform.log_abs_det_jacobian(before, values), before
        base = log_density(distribution.base_dist, values)
        return jnp.where(jnp.isfinite(values) & (base != -jnp.inf), base + total, -jnp.inf)
    if isinstance(distribution, dist.ExpandedDistribution):
        return log_density(distribution.base_dist, values)
    if isinstance(distribution, dist.MixtureSameFamily | dist.MixtureGeneral):
        if isinstance(distribution, dist.MixtureGeneral):
            parts = distribution.component_distributions
            each = jnp.stack([log_density(part, values) for part in parts], axis=-1)
        else:
            each = log_density(distribution.component_distribution, values[..., None])
        shares = jax.nn.log_softmax(distribution.mixing_distribution.logits)
        return jax.nn.logsumexp(each + shares, axis=-1)
    with warnings.catch_warnings(action="ignore"):  # of values outside the support
        return jnp.where(distribution.support(values), distribution.log_prob(values), -jnp.inf)


def typical_draws(distribution: Any, count: int) -> Float[np.ndarray, " count"]:
    """They show where a narrow prior is. An improper one has none."""
    try:
        return np.asarray(distribution.sample(jax.random.key(0), (count,)), float)
    except NotImplementedError:
        return np.empty(0)


def describe(value: Any) -> str:
    """A distribution as text, with all that it was made from."""
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(describe, value))}]"
    if eqx.is_array_like(value):
        return f"{float(value):g}" if np.ndim(value) == 0 else describe(np.asarray(value).tolist())
    parts = []
    for name in inspect.signature(type(value)).parameters:
        part = getattr(value, name.replace("base_distribution", "base_dist"), None)
        if part is not None and name not in ("validate_args", "domain", "support"):
            parts.append(f"{name}={describe(part)}")
    return f"{type(value).__name__}({', '.join(parts)})"
