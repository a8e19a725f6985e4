"""Orthogonal arrays of strength two, with levels² rows."""

import itertools
import math

import numpy as np
from jaxtyping import Int


def orthogonal_array(levels: int, columns: int) -> Int[np.ndarray, "rows columns"]:
    """An array in which any two columns hold each pair of levels exactly once.

    It is the product of one array for each prime power in `levels`, so `columns` can be at most
    `max_columns(levels)`.
    """
    array = np.zeros((1, columns), int)
    for prime, power in _factorise(levels).items():
        factor = _field_array(prime, power, columns)
        array = (array[:, None] * prime**power + factor).reshape(-1, columns)
    return array


def max_columns(levels: int) -> int:
    return 1 + min(prime**power for prime, power in _factorise(levels).items())


def neighbouring_sizes(size: int, columns: int) -> tuple[int | None, int]:
    """The closest numbers of rows that can be built: at most `size`, and at least `size`."""
    below = range(math.isqrt(size), 1, -1)
    above = itertools.count(max(2, math.isqrt(size - 1) + 1))
    return (
        next((levels**2 for levels in below if max_columns(levels) >= columns), None),
        next(levels**2 for levels in above if max_columns(levels) >= columns),
    )


def _field_array(prime: int, power: int, columns: int) -> Int[np.ndarray, "rows columns"]:
    """Rows are the pairs (a, b) of a finite field; columns are a, b and b + gᵏ·a for each k."""
    order = prime**power
    place = prime ** np.arange(power)
    # An element is a polynomial modulo the prime, numbered by its coefficients as digits.
    digits = np.arange(order)[:, None] // place % prime
    times_generator = _generator(digits, prime)
    a, b = np.divmod(np.arange(order**2), order)
    array = [a, b]
    while len(array) < columns:
        array.append((digits[a] + digits[b]) % prime @ place)
        a = times_generator[a]
    return np.column_stack(array[:columns])


def _generator(digits: Int[np.ndarray, "order power"], prime: int) -> Int[np.ndarray, " order"]:
    """The table of multiplication by an element g whose powers are all the non-zero elements."""
    order, power = digits.shape
    shifted = np.pad(digits[:, :-1], ((0, 0), (1, 0)))

    def generates(table: Int[np.ndarray, " order"]) -> bool:
        powers = list(itertools.accumulate(range(order - 1), lambda e, _: table[e], initial=1))
        return powers[-1] == 1 and len(set(powers)) == order - 1

    # Multiplying by g shifts the digits up. Try each polynomial as the value of the overflow.
    tables = (
        (shifted + digits[:, -1:] * overflow) % prime @ prime ** np.arange(power)
        for overflow in digits[1:]
    )
    return next(filter(generates, tables))


def _factorise(number: int) -> dict[int, int]:
    powers: dict[int, int] = {}
    prime = 2
    while number > 1:
        if number % prime:
            prime += 1
        else:
            powers[prime] = powers.get(prime, 0) + 1
            number //= prime
    return powers
