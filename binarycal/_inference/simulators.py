"""The one interface to a simulator: ask it for its `Curve` at some nodes."""

import abc

import equinox as eqx
import jax
from jaxtyping import Array, Bool

from binarycal._inference.curves import Curve, FormulaCurve, curve_of
from binarycal._inference.emulator import AtNodes, Emulator, FittedSurface, Formula, Nodes
from binarycal._latent.surface import Draw


class Simulator(eqx.Module):
    """p(x, θ) on the unit cube, which knows its own error."""

    @abc.abstractmethod
    def at(self, nodes: Nodes, weights: AtNodes) -> Curve:
        """Its values at `nodes`, as a function of θ. A node with no weight may get any value."""

    @property
    def converged(self) -> Bool[Array, ""] | bool:
        return True


class Exact(Simulator):
    """A JAX function of (x, θ), which has no error."""

    formula: Formula

    def at(self, nodes: Nodes, weights: AtNodes) -> Curve:
        return FormulaCurve(nodes, self.formula)


class Emulated(Simulator):
    """A GP, a network or a tabulated function."""

    surface: FittedSurface

    def at(self, nodes: Nodes, weights: AtNodes) -> Curve:
        return curve_of(self.surface, nodes)

    @property
    def converged(self) -> Bool[Array, ""] | bool:
        return self.surface.converged


def as_simulator(given: Formula | Simulator) -> Simulator:
    """What a user of the core gave. An emulator's draw stands for the truth: it is exact."""
    if isinstance(given, Simulator):
        return given
    if isinstance(given, Emulator) and not isinstance(given.surface, Draw):
        return Emulated(given.surface)
    # As a Partial, a plain function is a valid pytree, so results can leave jit and vmap.
    return Exact(jax.tree_util.Partial(given) if jax.tree_util.all_leaves([given]) else given)
