"""What a calibration leaves behind, on the host: all that predictions and saving need."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from binarycal._errors import InputError
from binarycal._fitting.estimates import Estimates
from binarycal._fitting.intervals import Figures
from binarycal._fitting.model import Model
from binarycal._inference.prior import Marginals
from binarycal._inference.tuning import Tuning
from binarycal._problem.function import Function, fingerprint


@dataclass(frozen=True, kw_only=True)
class Fitted(Model):
    """Parameters are on the unit cube. A draw of a whole number lies anywhere in its cell."""

    estimate: Float[np.ndarray, " parameters"]
    covariance: Float[np.ndarray, "parameters parameters"]
    draws: Float[np.ndarray, "chains draws parameters"]  # empty for the paper's method
    log_density: Float[np.ndarray, "chains draws"]
    function_values: Float[np.ndarray, " points"] | None = None  # by which to know it again
    joint_band: bool = True  # false in a file from before θ and the emulator's error were joined
    # For fitting again. A saved file holds neither.
    marginals: Marginals | None = None
    tuning: Tuning | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Unpickling traces the function anew. If it has changed, it is not this fit's."""
        vars(self).update(state)
        if self.function is not None and not self.recognises(self.function):
            vars(self)["function"] = None

    def recognises(self, function: Function) -> bool:
        assert self.function_values is not None
        values = fingerprint(function), self.function_values
        return bool(np.allclose(*values, rtol=1e-4, atol=1e-7, equal_nan=True))

    @property
    def flat_draws(self) -> Float[np.ndarray, "draws parameters"]:
        return self.draws.reshape(-1, len(self.estimate))

    def with_posterior(self) -> "Fitted":
        if not self.draws.size:
            raise InputError(
                "This fit has no posterior: its method is 'paper', or its sampler failed. "
                "Calibrate with method='bayes'."
            )
        return self

    def figures(self, level: float) -> Figures:
        estimates = Estimates(self.estimate, self.covariance, self.draws, self.log_density)
        return estimates.figures(self.experiment.parameters, level)

    def spread_draws(self, count: int) -> Float[np.ndarray, "count parameters"]:
        """`count` draws from across all chains; without a posterior, the estimate."""
        draws = self.flat_draws if self.draws.size else self.estimate[None]
        return draws[np.linspace(0, len(draws) - 1, count).astype(int)]
