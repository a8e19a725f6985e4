"""A simulator in any language: a command with places for the inputs."""

import hashlib
import json
import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from binarycal._campaign.time_limit import check_timeout
from binarycal._errors import InputError
from binarycal._limits import check_count
from binarycal._text import listed, printable, quoted

SEED = "seed"
MOST_JOBS = 1024


@dataclass(frozen=True)
class Program:
    """A simulator that is run as a command, for `calibrate_sequentially`.

    The last line that it prints is the outcome: one value, or one for each outcome, with spaces
    or commas between. A run fails if it prints anything else there, or exits with a status
    other than 0.

    Args:
        command: a list of words, such as `["./sim", "--dose", "{dose}", "--seed", "{seed}"]`. No
            shell reads them. `{name}` stands for the value of a control or a parameter, and
            `{seed}` for a repeatable number from 1 to 2³¹ − 2 that no other run gets.
        timeout: the seconds after which a run fails, and is ended with its child processes.
        jobs: how many runs are made at once, unless an executor makes them. The default is one
            for each core, and the limit is 1,024.

    Examples:
        Give this to `calibrate_sequentially` as its `simulator`:

        >>> words = ["./sim", "--dose", "{dose}", "--rate", "{rate}", "--seed", "{seed}"]
        >>> program = bc.Program(words, timeout=60, jobs=8)
    """

    command: Sequence[str | os.PathLike[str]]
    _: KW_ONLY
    timeout: float | None = None
    jobs: int | None = None

    def __post_init__(self) -> None:
        words = self.command
        if not (isinstance(words, list | tuple) and words):
            raise InputError(
                f"A command is a list of words, such as ['./sim', '{{dose}}'], not {quoted(words)}."
            )
        for word in words:
            if not isinstance(word, str | os.PathLike | int | float):
                raise InputError(f"The command's words must be texts, and {quoted(word)} is not.")
        object.__setattr__(self, "command", tuple(map(str, words)))
        object.__setattr__(self, "timeout", check_timeout(self.timeout))
        if self.jobs is not None:
            object.__setattr__(self, "jobs", check_count("jobs", self.jobs, 1, MOST_JOBS))


class Command:
    """A program whose places have been matched with the inputs' `names`.

    `levels` has the labels of each input whose values are positions among them.
    """

    def __init__(
        self, program: Program, names: Iterable[str], levels: dict[str, Any] | None = None
    ) -> None:
        if os.name != "posix":
            raise InputError("Running a program needs Linux or macOS. On Windows, use WSL.")
        self.timeout, self.jobs = program.timeout, program.jobs or _cores()
        self._names, self._levels = [*names], levels or {}
        words = [*map(str, program.command)]
        self.digest = hashlib.sha256(json.dumps(words).encode()).hexdigest()
        self._words = [_pieces(word, self._names) for word in words]
        self.places = {name for pieces in self._words for name in pieces[1::2]}
        self.takes_seed = SEED in self.places and SEED not in self._names
        if len(self._words[0]) > 1:
            raise InputError(
                f"The command starts with {quoted(words[0])}, so a table would choose what is "
                "run. Name the program first, and give it that value as an argument."
            )

    def words(self, values: Sequence[float | str], seed: int) -> list[str]:
        given = {SEED: seed} | dict(zip(self._names, values, strict=True))
        return [
            "".join(self._text(p, given[p]) if i % 2 else p for i, p in enumerate(pieces))
            for pieces in self._words
        ]

    def _text(self, name: str, value: float | str) -> str:
        if name in self._levels:
            return str(self._levels[name][int(value)])
        return value if isinstance(value, str) else repr(value).removesuffix(".0")


def _pieces(word: str, names: list[str]) -> list[str]:
    """Text and the names of places, in turn. Other braces stay, for awk, JSON and `${HOME}`."""
    name = "|".join([*map(re.escape, filter(None, names)), r"[^\W\d]\w*"])
    pieces, end = [""], 0
    for found in re.finditer(rf"\{{(\{{(?:{name})\}})\}}|(?<!\$)\{{({name})\}}", word):
        escaped, place = found.groups()
        pieces[-1] += word[end : found.start()] + (escaped or "")
        end = found.end()
        if place is None:
            continue
        if place not in (*names, SEED):
            raise InputError(
                f"The command has {printable(found[0])}, but the inputs are {listed(names)}. "
                f"Correct it, or write {{{printable(found[0])}}} to pass it as it is."
            )
        pieces += [place, ""]
    pieces[-1] += word[end:]
    return pieces


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
