"""Running a program once for each row of a plan. Nothing here loads JAX."""

import hashlib
import json
from collections import Counter
from contextlib import closing
from typing import NamedTuple

import numpy as np
import pandas as pd

from binarycal._campaign.outages import is_outage, refuse_all_failed
from binarycal._campaign.plan_file import PlanFile, as_cell
from binarycal._campaign.program import SEED, Command, Program
from binarycal._campaign.runner import run_all
from binarycal._campaign.seeds import program_seed
from binarycal._errors import InputError
from binarycal._problem.options import Settings
from binarycal._runtime.progress import progress
from binarycal._storage.run_store import open_ledger
from binarycal._tables.files import PathLike
from binarycal._text import quoted


class FilledPlan(NamedTuple):
    table: pd.DataFrame
    errors: dict[int, str]  # by the run's number, from 0
    resumed: int  # runs that the store already held
    to_retry: int  # failures at the end, which the store has forgotten


def run_plan(plan: PlanFile, program: Program, settings: Settings, store: PathLike) -> FilledPlan:
    command = Command(program, plan.names)
    _check_columns(plan, command, settings.outcomes)
    digest = hashlib.sha256(json.dumps([plan.names, plan.rows]).encode()).hexdigest()
    key = (settings.seed, int(digest, 16), 0)  # so that a later plan gets other seeds
    identity = {
        "plan": digest,
        "command": command.digest,
        "seed": settings.seed,
        "family": settings.family,
        "outcomes": settings.outcomes,
        "deterministic": settings.deterministic,
    }
    with open_ledger(store, identity) as ledger, progress("Runs", True, len(plan.rows)) as advance:
        if not ledger.planned():
            ledger.plan(np.array(plan.rows, object))
        pending = ledger.pending()
        advance(resumed := len(plan.rows) - len(pending))
        with closing(run_all(command, pending, 0, settings, key, None)) as runs:
            for ended in runs:
                ledger.finish(ended)
                advance(len(ended))
        refuse_all_failed(ledger)
        outcomes, errors = ledger.outcomes(), {n: error for n, _, error in ledger.failures()}
        if to_retry := ledger.late_failures() * is_outage(ledger, 0):
            ledger.forget_late_failures()

    cells = [[*map(as_cell, row)] for row in plan.rows]
    table, numbers = pd.DataFrame(cells, columns=plan.names, dtype=object), range(len(cells))
    if command.takes_seed:
        table[SEED] = [program_seed(key, number) for number in numbers]
    for index, name in enumerate(settings.outcomes):
        values = [outcomes[n][index] if n in outcomes else np.nan for n in numbers]
        table[name] = pd.Series(values, dtype=float if settings.deterministic else "Int64")
    if errors:
        name = "error"
        while name in table:
            name += "_"
        table[name] = [errors.get(number, "") for number in numbers]
    return FilledPlan(table, errors, resumed, to_retry)


def _check_columns(plan: PlanFile, command: Command, outcomes: list[str]) -> None:
    taken = [*plan.names, *[SEED] * command.takes_seed]
    for name in outcomes:
        if name in taken or not name.strip():
            raise InputError(
                f"The outcome needs a column of its own, and {quoted(name)} cannot be added to "
                f"{plan.origin}. Give it another name, or take that column out."
            )
        taken.append(name)
    for index, name in enumerate(plan.names):
        if name not in command.places:
            continue
        column = [row[index].strip() for row in plan.rows]
        if "" in column:
            raise InputError(
                f"{plan.origin} has no {quoted(name)} for run {column.index('') + 1:,}. Fill it in."
            )
        if name == SEED and (common := Counter(column).most_common(1)[0])[1] > 1:
            raise InputError(
                f"{plan.origin} gives the seed {quoted(common[0])} to {common[1]:,} runs, so they "
                "would not be independent. Take that column out, and each run gets its own."
            )
