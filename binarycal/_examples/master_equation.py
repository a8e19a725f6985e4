"""The adhesion probability of the kinetic proofreading model, from its master equation.

The equation is stiff, but within a contact it is linear with constant rates, and the number of
bonds moves by one at a time. Its Laplace transform is therefore block tridiagonal, with a 2 × 2
block (resting, upregulated) for each number of bonds. One sweep eliminates the blocks, and a
quadrature along a contour inverts the transform. The cost does not depend on the rates.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from binarycal._examples.kinetics import Kinetics

# Bonds allowed beyond the mean number that a contact forms. Few are needed, because by then
# their number hardly moves the outcome.
MARGIN = 10

# By rows: a 2 × 2 block, then the two entries of a right-hand side. Separate arrays fuse into
# plain vector arithmetic under vmap, where small matrix products would not.
_Sweep = tuple[Complex[Array, " nodes"], ...]


def adhesion_probability(kinetics: Kinetics, contacts: int, most_formed: float) -> Float[Array, ""]:
    """The chance that a bond stands at the end of the last contact, starting from rest.

    `most_formed` bounds the mean number of bonds that one contact forms, and sets the cost.
    """
    bound, up = _one_contact(kinetics, MARGIN + round(most_formed))

    # A contact starts with no bond, so the cluster's state is all that one passes to the next.
    def next_start(_: int, chance_up: Float[Array, ""]) -> Float[Array, ""]:
        return kinetics.memory * (up[0] + (up[1] - up[0]) * chance_up)

    chance_up = jax.lax.fori_loop(1, contacts, next_start, jnp.zeros_like(up[0]))
    return jnp.clip(bound[0] + (bound[1] - bound[0]) * chance_up, 0, 1)


def _one_contact(k: Kinetics, max_bonds: int) -> tuple[Float[Array, " 2"], Float[Array, " 2"]]:
    """The chances of ending bound and of ending upregulated, from (resting, upregulated)."""
    real = k.bind.dtype
    nodes, weights = (jnp.asarray(a, jnp.result_type(real, jnp.complex64)) for a in _contour())
    # With the contact as the unit of time, one contour serves every contact time.
    bind, unbind, activate, bind_up, unbind_up, revert = (
        k.contact_time * rate
        for rate in (k.bind, k.unbind, k.activate, k.bind_up, k.unbind_up, k.revert)
    )
    # Levels far beyond reach add nothing to the answer, but make its transform grow geometrically
    # on the contour. Binding fades out over one level, so the answer stays continuous.
    ceiling = jnp.minimum(MARGIN + jnp.maximum(bind, bind_up), max_bonds)

    def eliminate(above: _Sweep, bonds: Float[Array, ""]) -> tuple[_Sweep, None]:
        """Solve (s − Q)v = 1[upregulated] for v(bonds) = inverse · down · v(bonds − 1) + rest."""
        rr, ru, ur, uu, rest_r, rest_u = above
        down, down_up = (bonds + 1) * unbind, (bonds + 1) * unbind_up
        room = jnp.clip(ceiling - bonds, 0, 1)
        rise, rise_up = room * bind, room * bind_up
        # What is left of this level's block, [[a, −b], [−c, d]], without the levels above.
        a = nodes + (rise + bonds * (unbind + activate)) - _scale(rr, rise * down)
        b = bonds * activate + _scale(ru, rise * down_up)
        c = revert + _scale(ur, rise_up * down)
        d = nodes + (rise_up + bonds * unbind_up + revert) - _scale(uu, rise_up * down_up)
        det = a * d - b * c
        inverse = _scale(jnp.conj(det), 1 / (det.real**2 + det.imag**2))
        rr, ru, ur, uu = d * inverse, b * inverse, c * inverse, a * inverse
        right_r, right_u = _scale(rest_r, rise), 1 + _scale(rest_u, rise_up)
        return (rr, ru, ur, uu, rr * right_r + ru * right_u, ur * right_r + uu * right_u), None

    empty: _Sweep = (jnp.zeros_like(nodes),) * 6
    levels = jnp.arange(max_bonds, -1, -1, dtype=real)
    (rr, ru, ur, uu, rest_r, rest_u), _ = jax.lax.scan(eliminate, empty, levels)
    bound = jnp.stack([1 / nodes - rr - ru, 1 / nodes - ur - uu])
    return (bound @ weights).real, (jnp.stack([rest_r, rest_u]) @ weights).real


def _scale(z: Complex[Array, " nodes"], by: Float[Array, "..."]) -> Complex[Array, " nodes"]:
    """z · by, without the cost of promoting `by` to a complex number."""
    return jax.lax.complex(z.real * by, z.imag * by)


def _contour() -> tuple[Complex[np.ndarray, " nodes"], Complex[np.ndarray, " nodes"]]:
    """Nodes s and weights w with f(1) ≈ Re Σ w·F(s), where F is the Laplace transform of f.

    This is the midpoint rule on a hyperbola round the negative real axis, whose lower half mirrors
    the upper and is left out. Its shape was tuned against matrix exponentials of this model.
    """
    count, scale, angle, step = 8, 8.0, 0.83, 0.247
    along = 1j * step * (np.arange(count) + 0.5) - angle
    nodes = scale * (1 + np.sin(along))
    return nodes, step / np.pi * scale * np.cos(along) * np.exp(nodes)
