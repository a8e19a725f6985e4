"""Traced functions as data: copy one, list its operations, and tell whether two are the same."""

import copy
import hashlib
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

LOOP_TRIPS = 50  # assumed of a loop whose length is unknown, as an adaptive solver's is


def detached(part: Any, borrow: Callable[[np.ndarray], Any]) -> Any:
    """A copy that shares no array with the user. `borrow` is told of each that was copied."""
    if isinstance(part, np.ndarray):
        borrow(part)
        return copy.copy(part)
    if isinstance(part, Literal):
        return Literal(copy.copy(part.val), part.aval)
    if isinstance(part, Jaxpr):
        steps = [
            step.replace(
                invars=detached(list(step.invars), borrow), params=detached(step.params, borrow)
            )
            for step in part.eqns
        ]
        copied = part.replace(eqns=steps)
        # From JAX 0.11 on, the two classes are one.
        consts = getattr(part, "consts", None)
        return ClosedJaxpr(copied, detached(list(consts), borrow)) if consts else copied
    if isinstance(part, ClosedJaxpr):
        return ClosedJaxpr(detached(part.jaxpr, borrow), detached(list(part.consts), borrow))
    if isinstance(part, dict):
        return {name: detached(item, borrow) for name, item in part.items()}
    if type(part) in (tuple, list):
        return type(part)(detached(item, borrow) for item in part)
    return part


def contents(traced: Jaxpr | ClosedJaxpr) -> Hashable:
    """Equal for two traces only if they do the same operations on the same constants.

    A custom derivative rule is left out, so compare the traces of the derivatives too.
    """
    jaxpr = getattr(traced, "jaxpr", traced)
    numbers: dict[Any, int] = {}

    def named(variable: Any) -> Hashable:
        if isinstance(variable, Literal):
            return variable.aval, _value(variable.val)
        return variable.aval, numbers.setdefault(variable, len(numbers))

    def described(step: JaxprEqn) -> Hashable:
        custom = step.primitive.name.startswith(("custom_jvp", "custom_vjp"))
        params = {"call": step.params["call_jaxpr"]} if custom else step.params
        variables = tuple(map(named, (*step.invars, *step.outvars)))
        return step.primitive, variables, _value(tuple(sorted(params.items())))

    return (
        _value(tuple(getattr(traced, "consts", ()))),
        tuple(map(named, (*jaxpr.constvars, *jaxpr.invars))),
        tuple(map(described, jaxpr.eqns)),
        tuple(map(named, jaxpr.outvars)),
    )


def _value(part: Any) -> Hashable:
    if isinstance(part, Jaxpr | ClosedJaxpr):
        return contents(part)
    if isinstance(part, tuple | list):
        return tuple(map(_value, part))
    if isinstance(part, jax.Array) and jax.dtypes.issubdtype(part.dtype, jax.dtypes.prng_key):
        return str(part.dtype), _value(jax.random.key_data(part))
    if isinstance(part, jax.Array | np.ndarray | np.generic | float):
        array = np.asarray(part)
        return array.dtype, array.shape, hashlib.sha256(array.tobytes()).digest()
    return part if isinstance(part, Hashable) else object()  # which equals nothing else


def operations(jaxpr: Jaxpr, trips: int = 1) -> Iterator[tuple[JaxprEqn, int]]:
    """Every operation, however deep, with the number of times that it runs."""
    for step in jaxpr.eqns:
        yield step, trips
        name = step.primitive.name
        repeats = step.params["length"] if name == "scan" else LOOP_TRIPS ** (name == "while")
        for inner in jax.tree.leaves(list(step.params.values())):
            if isinstance(inner := getattr(inner, "jaxpr", inner), Jaxpr):
                yield from operations(inner, trips * repeats)
