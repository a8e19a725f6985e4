"""Refuse, before any fit, what the options and the tables cannot do together."""

import numpy as np

from binarycal._errors import InputError
from binarycal._inference.methods import METHODS
from binarycal._inference.tuning import Tuning
from binarycal._limits import MAX_EXACT_ROWS, check_count, check_size
from binarycal._problem.experiment import Experiment
from binarycal._problem.options import Options, Settings
from binarycal._text import listed, option


def check_tuning(experiment: Experiment, options: Options) -> None:
    if (tuning := options.tuning) is None:
        return
    if options.method != "paper" or not isinstance(tuning, Tuning):
        raise InputError("tuning takes a binarycal.Tuning, and only with method='paper'.")
    check_count("folds", tuning.folds, 2, 100)
    controls, inputs = experiment.controls.width, experiment.inputs.box.width
    widths = {"physical_lengthscale": controls, "penalty": None, "emulator_lengthscale": inputs}
    for name, width in widths.items():
        grid = np.asarray(1.0 if getattr(tuning, name) is None else getattr(tuning, name), float)
        if not (grid.size and np.isfinite(grid).all() and (grid > 0).all()):
            raise InputError(f"The {name} in tuning must be a positive number, or a list of them.")
        if grid.shape[1:] not in ((), (width,)):
            each = f", or {width} (one an input)" if width else ""
            raise InputError(f"Each {name} in tuning's grid must be one number{each}.")


def check_tables(experiment: Experiment, settings: Settings) -> None:
    """Refuse tables that no method can learn from, or that the exact solver cannot hold."""
    if not METHODS[settings.method].has_posterior and experiment.parameters.steps.any():
        raise InputError("The paper's method needs continuous parameters. Use method 'bayes'.")
    for name, rows in (("physical", experiment.physical), ("simulated", experiment.simulated)):
        if rows is None:
            continue
        if settings.rank == "exact":
            cure = f"Leave out {option('rank')}."
            check_size(
                f"The {name} table",
                len(rows.trials),
                MAX_EXACT_ROWS,
                "rows for the exact solver",
                cure,
            )
        none = not rows.outcomes.any()
        alike = none or (rows.outcomes == settings.outcome_family.ceiling * rows.trials).all()
        # A posterior needs no physical surface: such a table gets a one-sided answer.
        if alike and not (name == "physical" and METHODS[settings.method].has_posterior):
            raise InputError(
                f"{'No' if none else 'Every'} trial in the {name} table is a success, so there is "
                f"no surface to fit. Check the column {listed(settings.outcomes)}, or add settings "
                "at which the outcome differs."
            )
