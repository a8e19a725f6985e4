"""Real professional putts, against a simulator that says only holed or missed.

The table is from D. Berry, Statistics: A Bayesian Perspective (1996), and the model from Gelman
and Nolan (2002): the aim is off by a normal angle, and the putt drops if the whole ball passes
over the cup.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from binarycal._campaign.design import design

TABLE = Path(__file__).with_name("putting_1996.csv")
CONTROLS = {"distance": (2.0, 20.0)}  # feet
PARAMETERS = {"sigma": (0.5, 4.0)}  # degrees
CLEARANCE = (2.125 - 0.84) / 12  # the cup's radius less the ball's, in feet


def putt(
    distance: Float[np.ndarray, " runs"],
    sigma: Float[np.ndarray, " runs"],
    rng: np.random.Generator,
) -> Bool[np.ndarray, " runs"]:
    return np.abs(rng.normal(0, np.radians(sigma))) < np.arcsin(CLEARANCE / distance)


def simulated_putts(seed: int, settings: int = 512, tries: int = 1000) -> pd.DataFrame:
    runs = design(CONTROLS | PARAMETERS, settings, seed=seed)
    distance, sigma = np.repeat(runs.to_numpy(), tries, axis=0).T
    holed = putt(distance, sigma, np.random.default_rng([seed, 1])).reshape(settings, tries)
    return runs.assign(tries=tries, holed=holed.sum(axis=1))
