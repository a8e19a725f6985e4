"""The figures of a calibration, in the user's units, as strict JSON."""

import dataclasses
import functools
import math
from importlib.metadata import version
from typing import Any

import numpy as np
from jaxtyping import Float

from binarycal._latent.surface import Surface
from binarycal._tables.box import Box
from binarycal._tables.experiment import Rows
from binarycal._workflows import stages
from binarycal._workflows.findings import Findings, undetermined
from binarycal._workflows.fitted import Fitted
from binarycal._workflows.intervals import LEVEL
from binarycal._workflows.notices import all_notices


def make_record(fitted: Fitted, findings: Findings, priors: dict[str, str]) -> dict[str, Any]:
    experiment, solution = fitted.experiment, findings.solution
    box, minima = experiment.parameters, solution.minima
    diagnostics = _diagnostics(fitted, findings)
    columns = {
        **fitted.figures(LEVEL)._asdict(),
        "determined": ~undetermined(fitted, findings),
        "emulator_share": solution.emulator_share if fitted.draws.size else [None] * len(box),
    }
    distance = stages.distances(solution.objective, fitted.estimate[None])[0]
    if solution.samples is None:  # the same figure, to the last bit
        distance = minima.value[0] ** 0.5
    return strict(
        {
            "method": fitted.settings.method,
            "parameters": {
                name: {key: column[index] for key, column in columns.items()}
                for index, name in enumerate(box.names)
            },
            "level": LEVEL,
            "l2_distance": fitted.unit * distance,
            "minima": [
                {"parameters": _named(box, theta), "l2_distance": fitted.unit * value**0.5}
                for theta, value in zip(minima.theta[minima.distinct], minima.value, strict=False)
            ],
            "modes": [
                {
                    "mass": mode.mass,
                    "parameters": _named(box, mode.draws.mean(axis=0)),
                    "lower": _named(box, np.quantile(mode.draws, (1 - LEVEL) / 2, axis=0)),
                    "upper": _named(box, np.quantile(mode.draws, (1 + LEVEL) / 2, axis=0)),
                }
                for mode in findings.modes
            ],
            "warnings": all_notices(fitted, findings, diagnostics),
            "diagnostics": diagnostics,
            "data": {
                "physical": _table(experiment.physical, fitted.dispersion[0]),
                "simulated": _table(experiment.simulated, fitted.dispersion[1]),
            },
            "settings": {
                **dataclasses.asdict(fitted.settings),
                "controls": experiment.controls.ranges,
                "parameters": box.ranges,
                "priors": priors,
            },
            "hyperparameters": {
                "physical": _hyperparameters(fitted.eta),
                "emulator": _hyperparameters(fitted.emulator),
            },
            "versions": _versions(),
        }
    )


@functools.cache
def _versions() -> dict[str, str]:
    return {name: version(name) for name in ("binarycal", "jax", "numpy")}


def strict(value: Any) -> Any:
    """Plain Python values, with None for every figure that does not exist."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _diagnostics(fitted: Fitted, findings: Findings) -> dict[str, Any]:
    solution = findings.solution
    figures: dict[str, Any] = {"converged": solution.converged}
    figures |= dict.fromkeys(
        ["sampler", "draws", "misfit_p_value", "r_hat", "ess", "acceptance", "stages"]
    )
    if solution.samples is None or solution.misfit is None:
        return figures
    smc = len(fitted.estimate) > 1
    figures |= {
        "sampler": "tempered SMC" if smc else "quadrature",
        "draws": len(fitted.flat_draws),
        "misfit_p_value": solution.misfit.p_value,
    }
    if smc and fitted.draws.size:
        from numpyro.diagnostics import effective_sample_size, gelman_rubin

        with np.errstate(all="ignore"):
            figures["r_hat"] = gelman_rubin(fitted.draws).max()
            figures["ess"] = effective_sample_size(fitted.draws).min()
        figures |= {"acceptance": solution.samples.acceptance, "stages": solution.samples.stages}
    return figures


def _named(box: Box, unit: Float[np.ndarray, " dim"]) -> dict[str, float]:
    return dict(zip(box.names, box.from_unit(unit), strict=True))


def _table(rows: Rows | None, dispersion: float) -> dict[str, Any] | None:
    if rows is None:
        return None
    sizes = {"settings": len(rows.trials), "trials": rows.trials.sum()}
    return {**sizes, "dropped": rows.dropped, "dispersion": dispersion}


def _hyperparameters(surface: Surface | None) -> dict[str, Any] | None:
    if surface is None:
        return None
    kernel = surface.kernel
    scales = {"lengthscale": kernel.lengthscale, "amplitude": kernel.amplitude}
    return {**scales, "mean": surface.intercept, "centres": len(surface.centres)}
