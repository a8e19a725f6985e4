"""Options and levels. This loads no JAX, so the command's help and summaries can use it."""

from typing import Literal

METHODS = ("bayes", "likelihood", "paper")
MEASURES = ("uniform", "observed")
EMULATORS = ("auto", "gp", "network")
DRAWS = 2048
# P-values below which the simulator is said not to fit, and below which it is not said to. The
# first is strict, as the test leans on normal tails and on the emulator's own error.
MISFIT_LEVEL, DOUBT_LEVEL = 0.002, 0.05

Rank = int | Literal["auto", "exact"]
