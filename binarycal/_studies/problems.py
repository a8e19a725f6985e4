"""The built-in problems: the paper's two, and others that each stress one weakness."""

import jax.numpy as jnp
from jax.nn import sigmoid
from jaxtyping import Array, Float

from binarycal._inference.emulator import Theta
from binarycal._studies.problem import OPTIMUM, MovedBowl, Problem

Controls = Float[Array, " controls"]
Scalar = Float[Array, ""]

UNIT = (0.0, 1.0)


def wave(x: Controls, theta: Theta) -> Scalar:
    return jnp.exp(jnp.exp(-0.5 * x[0]) * jnp.cos(3.5 * jnp.pi * x[0] * (theta[0] + 0.7))) / 3


def bump(x: Controls) -> Scalar:
    return jnp.exp(-4 * jnp.sum((2 * x - 1) ** 2)) * (2 * x[0] - 1) + 0.65


def bowl(x: Controls, theta: Theta) -> Scalar:
    """The paper says that this stays within [0, 1], but it reaches 1.29."""
    away = jnp.sum((theta - jnp.array(list(OPTIMUM.values()))) ** 2)
    return jnp.minimum(bump(x) + 0.35 * away + 0.01 * (x[0] - x[1]) ** 2, 1.0)


def infection(x: Controls, theta: Theta) -> Scalar:
    return -jnp.expm1(-theta[0] * x[0])


def partial_immunity(x: Controls) -> Scalar:
    """A quarter are never infected, which `infection` cannot match at any rate."""
    return 0.75 * -jnp.expm1(-4 * x[0])


def mostly_young(even: Controls) -> Controls:
    """Twenty times as dense at the low end as at the high end."""
    return -jnp.log1p(even * jnp.expm1(-3.0)) / 3


def steep(x: Controls, theta: Theta) -> Scalar:
    threshold, floor = theta
    return floor + (1 - floor) * sigmoid(40 * (x[0] - threshold))


def rare(x: Controls, theta: Theta) -> Scalar:
    """About one event in forty."""
    level, load, wear = theta
    return sigmoid(level + load * (x[0] - 0.5) + wear * (x[1] - 0.5))


def four(x: Controls, theta: Theta) -> Scalar:
    level, slope, ripple, twist = theta[:4]
    a, b = 2 * x - 1
    return sigmoid(level + slope * a + ripple * jnp.sin(jnp.pi * b) + twist * a * b)


def inert(x: Controls, theta: Theta) -> Scalar:
    """The fifth parameter acts weakly, and the sixth not at all."""
    return four(x, theta) * (1 - 0.2 * theta[4] * x[1])


def rivals(x: Controls, theta: Theta) -> Scalar:
    """θ and −θ give nearly the same curve."""
    return sigmoid((1 + 4 * theta[0] ** 2) * (x[0] - 0.4) + 0.4 * theta[0] * jnp.cos(6 * x[0]))


def aliased(x: Controls, theta: Theta) -> Scalar:
    """θ and θ + ½ give the same phase, and differ about as little as the two of `rivals`."""
    return sigmoid(1.5 * jnp.sin(2 * jnp.pi * (x[0] - 2 * theta[0])) + 0.7 * (theta[0] - 0.5))


def decay(x: Controls, theta: Theta) -> Scalar:
    return theta[0] * jnp.exp(-theta[1] * x[0])


def _wave(truth: dict[str, float] | None) -> Problem:
    return Problem(
        wave, controls={"x": UNIT}, parameters={"theta": UNIT}, truth=truth, design="even"
    )


SQUARE = {"x1": UNIT, "x2": UNIT}
FOUR = dict.fromkeys(["level", "slope", "ripple", "twist"], (-1.5, 1.5))
CUBE = dict.fromkeys(OPTIMUM, UNIT)

PROBLEMS = {
    "example1": _wave({"theta": 0.3}),
    "example1-moving": _wave(None),
    "example2": Problem(bowl, controls=SQUARE, parameters=CUBE, truth=OPTIMUM, reality=bump),
    "example2-moving": MovedBowl(bowl, controls=SQUARE, parameters=CUBE, reality=bump),
    "imperfect": Problem(
        infection,
        controls={"age": (0.05, 1.0)},
        parameters={"rate": (0.5, 4.0)},
        reality=partial_immunity,
        design=mostly_young,
    ),
    "steep": Problem(
        steep, controls={"dose": UNIT}, parameters={"threshold": (0.2, 0.8), "floor": (0.0, 0.4)}
    ),
    "rare": Problem(
        rare, controls=SQUARE, parameters={"level": (-5, -3), "load": (0, 4), "wear": (0, 4)}
    ),
    "inert": Problem(inert, controls=SQUARE, parameters=FOUR | {"weak": UNIT, "inert": UNIT}),
    "four": Problem(four, controls=SQUARE, parameters=FOUR),
    "rivals": Problem(
        rivals, controls={"x": UNIT}, parameters={"theta": (-1, 1)}, truth={"theta": 0.6}
    ),
    "aliased": Problem(
        aliased, controls={"x": UNIT}, parameters={"theta": UNIT}, truth={"theta": 0.3}
    ),
    "counts": Problem(
        decay,
        controls={"time": UNIT},
        parameters={"start": (2, 10), "rate": (0.5, 3)},
        family="poisson",
    ),
}
