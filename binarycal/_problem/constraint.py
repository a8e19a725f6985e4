"""Which values of the parameters are possible."""

import functools
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from binarycal._errors import InputError
from binarycal._problem.expressions import evaluated
from binarycal._problem.inputs import Inputs
from binarycal._text import cause_of, listed

Thetas = Float[np.ndarray, "points parameters"]

A_FUNCTION = "a function"  # what the record says of a constraint that is no text
POOL = 4096  # possible points, spread over the ranges
MOST_TRIED = 2**22


class Constraint:
    """A JAX function of theta, frozen as it is now, or a text such as "a + b <= 1"."""

    def __init__(self, given: Callable[..., Any] | str, inputs: Inputs) -> None:
        import jax.numpy as jnp  # a design with no constraint loads no JAX

        from binarycal._problem.tracing import Trace

        self.given, self._inputs = given, inputs
        self.text = given if isinstance(given, str) else A_FUNCTION
        names = inputs.among(inputs.theta_columns).names
        function = (
            functools.partial(evaluated, given, names, is_constraint=True)
            if isinstance(given, str)
            else given
        )

        def possible(_: Any, theta: Any) -> Any:
            if (verdict := jnp.asarray(function(theta))).dtype != bool:
                raise TypeError(f"it gives {verdict.dtype} values")
            return verdict.all()

        try:
            self.traces = {
                dtype: Trace(possible, (0, len(names)), dtype) for dtype in ("float64", "float32")
            }
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"The constraint failed ({cause_of(error)}). It must take theta and give true or "
                "false, with jax.numpy: join conditions with & and |."
            ) from error
        if complaint := self.traces["float64"].reads_past_end(np.empty(0), np.ones(len(names))):
            raise InputError(
                f"The constraint reads past the end of theta ({complaint}). It holds "
                f"{listed(names)}."
            )

    def __call__(self, unit: Thetas) -> Bool[np.ndarray, " points"]:
        """At points of the unit cube."""
        return self._allows(self._theta(self._inputs.parameters.from_unit(unit)))

    def allows_named(
        self, values: Float[np.ndarray, "points named"]
    ) -> Bool[np.ndarray, " points"]:
        return self._allows(values[:, len(self._inputs.x_columns) :])

    def _allows(self, theta: Thetas) -> Bool[np.ndarray, " points"]:
        return self.traces["float64"].many(theta[:, :0], theta) > 0

    def _theta(self, values: Thetas) -> Thetas:
        controls = self._inputs.controls
        held = controls.place(np.zeros(len(controls))) + 0 * values[..., :1]
        return self._inputs.arguments(held, values)[1]

    def among(
        self,
        draw: Callable[[int], np.ndarray],
        count: int,
        allows: Callable[..., Any] | None = None,
    ) -> np.ndarray:
        """The first `count` possible rows of `draw(size)`, by default of the unit cube."""
        size = 2 * count
        while True:
            drawn = draw(size)
            kept = drawn[(allows or self)(drawn)]
            if len(kept) >= count or (size >= MOST_TRIED and len(kept) >= 64):
                return kept[np.arange(count) % len(kept)]
            if size >= MOST_TRIED:
                raise InputError(
                    f"The constraint holds at only {len(kept)} of {size:,} points that were tried. "
                    "Check it against the ranges and priors. For an equality, such as a sum of 1, "
                    "leave one parameter out and compute it."
                )
            size = min(8 * size, max(MOST_TRIED, 2 * size))

    @functools.cached_property
    def pool(self) -> Thetas:
        """Possible points of the cube, evenly spread."""
        rng, dim = np.random.default_rng(0), len(self._inputs.parameters)
        return self.among(lambda size: rng.random((size, dim)), POOL)

    def admitted(self, unit: Thetas) -> Thetas:
        """With a possible point in the place of each that is not."""
        return np.where(self(unit)[:, None], unit, self.pool[np.arange(len(unit)) % POOL])

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (self.given, self._inputs, self.pool)


def _unpickled(given: Callable[..., Any] | str, inputs: Inputs, pool: Thetas) -> Constraint | None:
    """It is traced anew. None if it has changed, since it is then not the fit's constraint."""
    with suppress(InputError):
        if np.array_equal((constraint := Constraint(given, inputs)).pool, pool):
            return constraint
    return None


def read_constraint(given: Callable[..., Any] | str | None, inputs: Inputs) -> Constraint | None:
    if given is None:
        return None
    constraint = Constraint(given, inputs)
    constraint.pool  # noqa: B018  (one that nothing meets is refused now)
    return constraint
