"""Share trials among a few of many possible settings, following a criterion's gradient."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Int

Shares = Float[np.ndarray, " settings"]
Criterion = Callable[[Shares], tuple[float, Shares]]  # to be lowered, with its gradient

STEPS, LAST_STEPS = 6, 40  # of reweighting, after each new setting and at the end
NEARLY_BEST = 1.02  # no setting gains this many times what the chosen ones do: 98% efficiency
LEAST_SHARE = 0.01  # a setting with less is not worth its row


def allocate(criterion: Criterion, floor: Shares, most: int) -> Shares:
    """Shares of at least `floor`, on at most `most` settings. Each round adds the steepest one."""
    room = 1 - floor.sum()

    def at(free: Shares) -> tuple[float, Shares]:
        return criterion(floor + room * free)

    free = _reweighted(at, floor / floor.sum(), STEPS)
    for _ in range(2 * most):
        gain, used = -at(free)[1], (free > 0) | (floor > 0)
        best = np.argmax(gain if used.sum() < most else np.where(used, gain, -np.inf))
        if not gain[best] - free @ gain > (NEARLY_BEST - 1) * abs(free @ gain):
            break
        free[best] += 1 / (np.count_nonzero(free) + 1)
        free = _reweighted(at, free / free.sum(), STEPS)
    return floor + room * _reweighted(at, free, LAST_STEPS)


def _reweighted(criterion: Criterion, shares: Shares, steps: int) -> Shares:
    """Exponentiated gradient steps, whose length adapts."""
    (value, gradient), length = criterion(shares), 0.5
    for _ in range(steps):
        exponent = -gradient / (shares @ np.abs(gradient) + 1e-300)
        tried = shares * np.exp(length * exponent.clip(-3, 3))
        found = criterion(tried := tried / tried.sum())
        if found[0] < value:
            shares, (value, gradient), length = tried, found, min(1.5 * length, 8.0)
        else:
            length /= 3
    shares = np.where(shares < min(LEAST_SHARE, shares.max()), 0.0, shares)
    return shares / shares.sum()


def whole_numbers(shares: Shares, total: int) -> Int[np.ndarray, " settings"]:
    """By largest remainders."""
    counts = np.floor(shares * total).astype(int)
    counts[np.argsort(counts - shares * total, kind="stable")[: total - counts.sum()]] += 1
    return counts
