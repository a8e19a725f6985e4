"""The options, and what each family means outside the engine. Help loads this, and no JAX."""

import math
from typing import Literal, NamedTuple

METHODS = ("bayes", "likelihood", "paper")
MEASURES = ("uniform", "observed")
EMULATORS = ("auto", "gp", "network")
DRAWS = 2048
NARROW = 1152  # nodes: up to this many, a square matrix of them is small
CALLS = 5_000_000  # the most, unless the user says, of a function that JAX cannot compile
# P-values below which the simulator is said not to fit, and below which it is not said to. The
# first is strict, as the test leans on normal tails and on the emulator's own error.
MISFIT_LEVEL, DOUBT_LEVEL = 0.002, 0.05

Rank = int | Literal["auto", "exact"]


class Family(NamedTuple):
    """The engine's side of a family is the `Likelihood` of the same name."""

    ceiling: float  # of the mean outcome of one trial
    has_exposure: bool  # in the place of a whole number of trials
    quantity: str  # that mean, in a word
    values: str  # what it may be
    rows: str  # what independent rows are called
    amount: str  # a template for a table's size
    is_exclusive: bool = False  # whether each trial has exactly one of several outcomes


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
OUTCOME_FAMILIES["multinomial"] = OUTCOME_FAMILIES["binomial"]._replace(
    rows="multinomial rows", is_exclusive=True
)
