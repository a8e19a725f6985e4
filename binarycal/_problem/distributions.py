"""What is asked of a NumPyro distribution, however it is built up from others."""

import inspect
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
            # An inverse may also answer for a value that the transform never gives.
            reached = jnp.isclose(transform(before), values, rtol=1e-6, atol=1e-12)
            total -= transform.log_abs_det_jacobian(before, values)
            values = jnp.where(reached, before, jnp.nan)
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
    # NumPyro would warn of a value outside the support, and filters are the whole process's.
    inside = distribution.support(values) & ~jnp.isnan(values)
    values = jnp.where(inside, values, distribution.support.feasible_like(values))
    density = distribution.log_prob(values.astype(int) if distribution.is_discrete else values)
    return jnp.where(inside, density, -jnp.inf)


def typical_draws(distribution: Any, count: int) -> Float[np.ndarray, " count"]:
    """They show where a narrow prior is. An improper one has none."""
    try:
        return np.asarray(distribution.sample(jax.random.key(0), (count,)), float)
    except NotImplementedError:
        return np.empty(0)
    except ImportError:  # NumPyro draws from some truncations only through another library
        return typical_draws(distribution.base_dist, count)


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
