"""The options of a calibration, declared and checked once. The command's flags come from here."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from binarycal._choices import (
    CALLS,
    DRAWS,
    EMULATORS,
    MEASURES,
    METHODS,
    OUTCOME_FAMILIES,
    Family,
    Rank,
)
from binarycal._errors import InputError
from binarycal._limits import MAX_DRAWS, MAX_RANK, check_count, check_seed
from binarycal._text import check_choice, option, quoted

if TYPE_CHECKING:
    from binarycal._problem.variables import RangeSpec
    from binarycal.core.paper import Tuning

Sheet = str | int | None
_COLUMNS = {"action": "append", "metavar": "COL"}


def _flag(group: str, default: Any, purpose: str, **parsing: Any) -> Any:
    """An option that the command offers too. `parsing` is for argparse."""
    return field(default=default, metadata={"group": group, "flag": {"help": purpose, **parsing}})


def _rank(text: str) -> int | str:
    return int(text) if text.isdecimal() else text


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The options that a result records. There, a constraint is always a text."""

    constraint: Any = _flag(
        "constraint", None, 'true where the parameters are possible: "a + b <= 1"', metavar="TEXT"
    )
    method: str = _flag("fitting", "bayes", "bayes (default), likelihood or paper")
    measure: str = _flag("numerics", "uniform", "uniform (default) or observed")
    family: str = _flag(
        "columns", "binomial", "binomial (default), poisson for counts, or multinomial"
    )
    outcome: str | Sequence[str] = _flag(
        "columns", "", "the outcomes, or successes; repeat for several", required=True, **_COLUMNS
    )
    trials: str | Sequence[str] | None = _flag(
        "columns", None, "the trials a row, or the exposure", **_COLUMNS
    )
    failures: str | Sequence[str] | None = _flag(
        "columns", None, "the failures a row, in place of trials", **_COLUMNS
    )
    frequency: str | None = _flag("columns", None, "the count of identical 0/1 rows", metavar="COL")
    cluster: str | None = _flag(
        "columns", None, "the group within which physical rows are dependent", metavar="COL"
    )
    cumulative: str | None = _flag(
        "columns", None, "the control along which the same individuals are counted", metavar="NAME"
    )
    deterministic: bool = _flag(
        "columns", False, "the runs hold exact probabilities", action="store_true"
    )
    seed: int = _flag("seed", 0, "the same seed, the same result (0)", type=int, metavar="N")
    draws: int = _flag("fitting", DRAWS, f"posterior draws ({DRAWS})", type=int, metavar="N")
    rank: Rank = _flag("fitting", "auto", "auto (default), exact, or a number", type=_rank)
    emulator: str = _flag("fitting", "auto", "auto (default), gp or network")
    dtype: str = _flag("numerics", "float64", "float64 (default) or float32")

    def __post_init__(self) -> None:
        check_choice("method", self.method, METHODS)
        check_choice("measure", self.measure, MEASURES)
        check_choice("emulator", self.emulator, EMULATORS)
        if self.emulator == "network" and (self.method == "paper" or self.rank != "auto"):
            raise InputError(
                f"The paper's method and {option('rank')} are for the GP. Leave them out, or "
                f"{option('emulator')}."
            )
        if self.family not in tuple(OUTCOME_FAMILIES):
            families = " or ".join(map(quoted, OUTCOME_FAMILIES))
            raise InputError(f"{option('family')} takes {families}, not {quoted(self.family)}.")
        if isinstance(self.rank, str):
            check_choice("rank", self.rank, ("auto", "exact"))
        else:
            object.__setattr__(self, "rank", check_count("rank", self.rank, 2, MAX_RANK))
        object.__setattr__(self, "seed", check_seed(self.seed))
        object.__setattr__(self, "draws", check_count("draws", self.draws, 100, MAX_DRAWS))
        object.__setattr__(self, "dtype", check_dtype(self.dtype))
        for role in ("outcome", "trials", "failures"):
            if isinstance(names := getattr(self, role), list | tuple):
                object.__setattr__(self, role, names[0] if len(names) == 1 else list(names))

    @property
    def outcome_family(self) -> Family:
        return OUTCOME_FAMILIES[self.family]

    @property
    def outcomes(self) -> list[str]:
        return self.outcome if isinstance(self.outcome, list) else [self.outcome]  # type: ignore[list-item]

    @property
    def amounts(self) -> list[str | None]:
        """For each outcome, the column that tells how many trials a row stands for."""
        given = self.trials, self.failures, self.frequency
        names = next((each for each in given if each is not None), None)
        return [*names] if isinstance(names, list) else [names] * len(self.outcomes)  # type: ignore[list-item]

    @classmethod
    def among(cls, values: Mapping[str, Any]) -> Self:
        """From the entries that are options, as among a function's `locals()`."""
        return cls(**{f.name: values[f.name] for f in dataclasses.fields(cls) if f.name in values})


@dataclass(frozen=True, kw_only=True)
class Options(Settings):
    """All the options, as `binarycal.calibrate` describes them."""

    controls: "RangeSpec" = ()
    parameters: "RangeSpec" = ()
    priors: Mapping[str, Any] | None = None
    tuning: "Tuning | None" = None
    group: str | None = None  # for `calibrate_groups`
    progress: bool = False
    max_calls: int = CALLS
    success: object = _flag("reading", None, "the outcome that is a success", metavar="LABEL")
    drop_missing: bool = _flag("reading", False, "leave out rows with a gap", action="store_true")
    sheet: Sheet | Sequence[Sheet] = _flag(
        "reading", None, "a sheet; twice for physical, simulated", action="append"
    )
    decimal: str | None = _flag("reading", None, "the decimal mark: . or ,", metavar="MARK")
    encoding: str | None = _flag("reading", None, "of text files, such as cp1251")

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "max_calls", check_count("max_calls", self.max_calls, 1, 10**12))
        family = self.outcome_family
        if family.has_exposure and self.success is not None:
            raise InputError(f"{family.rows} have no success label. Leave out {option('success')}.")
        if self.method == "paper" and self.priors:
            raise InputError("The paper's method takes no priors. Leave them out, or use 'bayes'.")
        roles = "trials", "failures", "frequency"
        given = [option(role) for role in roles if getattr(self, role) is not None]
        if len(given) > 1:
            raise InputError(
                f"{' and '.join(given)} each say how many trials a row is. Give one of them."
            )
        if family.has_exposure and given and self.trials is None:
            raise InputError(
                f"{given[0]} is for yes/no outcomes. Name an exposure with {option('trials')}."
            )
        if self.failures is not None and self.success is not None:
            raise InputError(
                f"With {option('failures')} the outcome is a count. Leave out {option('success')}."
            )
        if not self.outcomes or len(set(map(str, self.outcomes))) < len(self.outcomes):
            raise InputError(
                f"{option('outcome')} takes a column's name, or a list of different ones."
            )
        shared = len(self.outcomes) > 1 and isinstance(self.failures, str)
        if len(self.amounts) != len(self.outcomes) or shared:
            raise InputError(f"{given[0]} must name a column for each outcome, in the same order.")
        if self.method == "paper" and (self.cluster or self.cumulative or len(self.outcomes) > 1):
            raise InputError(
                "The paper's formula is for independent trials, so it takes neither clusters nor "
                "several outcomes, nor cumulative counts. Use method 'bayes'."
            )
        others = self.failures, self.frequency, self.success, self.cumulative
        if family.is_exclusive and (
            len(self.outcomes) < 2 or len({*self.amounts}) > 1 or others != (None,) * len(others)
        ):
            raise InputError(
                f"For {family.rows}, {option('outcome')} names a column of counts for each "
                "category (pandas.get_dummies makes them from labels). Their total may be named "
                f"with {option('trials')}. Leave out failures, frequency, success and cumulative."
            )
        if self.cumulative is not None and (family.has_exposure or len(self.outcomes) > 1):
            raise InputError(
                f"{option('cumulative')} is for one yes/no outcome. Give one, or for counts of "
                "events give those of each interval, with its length as the exposure."
            )


def check_dtype(dtype: Any) -> str:
    try:
        name = np.dtype(dtype).name
    except TypeError:
        name = ""
    if name not in ("float32", "float64"):
        raise InputError(f"dtype must be 'float64' or 'float32', not {dtype!r}.")
    return name
