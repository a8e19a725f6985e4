"""What a caller may choose among. This loads no JAX, so the command's help can use it."""

from typing import Literal

METHODS = ("bayes", "likelihood", "paper")
MEASURES = ("uniform", "observed")
EMULATORS = ("auto", "gp", "network")
DRAWS = 2048

Rank = int | Literal["auto", "exact"]
