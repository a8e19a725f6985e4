"""What each family of outcomes means outside the engine. This loads no JAX."""

import math
from typing import NamedTuple


class Family(NamedTuple):
    """The engine's side of a family is the `Likelihood` of the same name."""

    ceiling: float  # of the mean outcome of one trial
    has_exposure: bool  # in the place of a whole number of trials
    quantity: str  # that mean, in a word
    values: str  # what it may be
    rows: str  # what independent rows are called
    amount: str  # a template for a table's size


OUTCOME_FAMILIES = {
    "binomial": Family(
        ceiling=1.0,
        has_exposure=False,
        quantity="probability",
        values="a probability, from 0 to 1",
        rows="binomial rows",
        amount="{:,.10g} trials",
    ),
    "poisson": Family(
        ceiling=math.inf,
        has_exposure=True,
        quantity="rate",
        values="a rate, 0 or more",
        rows="Poisson counts",
        amount="an exposure of {:,.6g}",
    ),
}
