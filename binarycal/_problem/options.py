"""The options of a calibration, declared and checked once. The command's flags come from here."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from binarycal._errors import InputError
from binarycal._inference.choices import DRAWS, MEASURES, METHODS, Rank
from binarycal._limits import MAX_DRAWS, MAX_RANK, check_count, check_seed
from binarycal._problem.ranges import RangeSpec
from binarycal._text import check_choice, option, quoted

if TYPE_CHECKING:
    from binarycal._inference.paper import Tuning

Sheet = str | int | None


def _flag(group: str, default: Any, purpose: str, **parsing: Any) -> Any:
    """An option that the command offers too. `parsing` is for argparse."""
    return field(default=default, metadata={"group": group, "flag": {"help": purpose, **parsing}})


def _rank(text: str) -> int | str:
    return int(text) if text.isdecimal() else text


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The options that a result records."""

    method: str = _flag("fitting", "bayes", "bayes (default), likelihood or paper")
    measure: str = _flag("numerics", "uniform", "uniform (default) or observed")
    family: str = _flag("columns", "binomial", "binomial (default), or poisson for counts")
    outcome: str = _flag("columns", "", "the outcomes, or successes", metavar="COL", required=True)
    trials: str | None = _flag("columns", None, "the trials a row, or the exposure", metavar="COL")
    seed: int = _flag("seed", 0, "the same seed, the same result (0)", type=int, metavar="N")
    draws: int = _flag("fitting", DRAWS, f"posterior draws ({DRAWS})", type=int, metavar="N")
    rank: Rank = _flag("fitting", "auto", "auto (default), exact, or a number", type=_rank)
    dtype: str = _flag("numerics", "float64", "float64 (default) or float32")

    def __post_init__(self) -> None:
        check_choice("method", self.method, METHODS)
        check_choice("measure", self.measure, MEASURES)
        if self.family not in ("binomial", "poisson"):
            raise InputError(
                f"{option('family')} takes 'binomial' or 'poisson', not {quoted(self.family)}."
            )
        if isinstance(self.rank, str):
            check_choice("rank", self.rank, ("auto", "exact"))
        else:
            object.__setattr__(self, "rank", check_count("rank", self.rank, 2, MAX_RANK))
        object.__setattr__(self, "seed", check_seed(self.seed))
        object.__setattr__(self, "draws", check_count("draws", self.draws, 100, MAX_DRAWS))
        object.__setattr__(self, "dtype", check_dtype(self.dtype))

    @classmethod
    def among(cls, values: Mapping[str, Any]) -> Self:
        """From the entries that are options, as among a function's `locals()`."""
        return cls(**{f.name: values[f.name] for f in dataclasses.fields(cls) if f.name in values})


@dataclass(frozen=True, kw_only=True)
class Options(Settings):
    """All the options, as `binarycal.calibrate` describes them."""

    controls: RangeSpec = ()
    parameters: RangeSpec = ()
    priors: Mapping[str, Any] | None = None
    tuning: "Tuning | None" = None
    progress: bool = False
    success: object = _flag("reading", None, "the outcome that is a success", metavar="LABEL")
    drop_missing: bool = _flag("reading", False, "leave out rows with a gap", action="store_true")
    sheet: Sheet | Sequence[Sheet] = _flag(
        "reading", None, "a sheet; twice for physical, simulated", action="append"
    )
    decimal: str | None = _flag("reading", None, "the decimal mark: . or ,", metavar="MARK")
    encoding: str | None = _flag("reading", None, "of text files, such as cp1251")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.family == "poisson" and self.success is not None:
            raise InputError(
                f"Poisson counts have no success label. Leave out {option('success')}."
            )
        if self.method == "paper" and self.priors:
            raise InputError("The paper's method takes no priors. Leave them out, or use 'bayes'.")


def check_dtype(dtype: Any) -> str:
    try:
        name = np.dtype(dtype).name
    except TypeError:
        name = ""
    if name not in ("float32", "float64"):
        raise InputError(f"dtype must be 'float64' or 'float32', not {dtype!r}.")
    return name
