"""The commands, their flags, and the text that each flag takes. Nothing here loads JAX."""

import argparse
import dataclasses
import itertools
import re
from contextlib import suppress
from typing import Any, NoReturn

from binarycal._errors import InputError
from binarycal._problem.options import Options
from binarycal._text import printable

_RANGE = "NAME[=LOW:HIGH[:log|:log+0|:integer]]"

_ENCLOSED = re.compile(r'"[^"]*"|[(\[][^()\[\]]*[)\]]')  # (0, 5] is one label
_EQUALS = re.compile(r"(?<=[^<>!])=")  # the = of <= belongs to a label
_ENDS = re.compile(r"[-+.\deE]+:[-+.\deE]+(:.*)?")

_COMMAND = (
    "COMMAND is a program and its arguments, such as ./sim --dose {dose} --seed {seed}. Each "
    "{name} becomes that input's value, and {seed} a number that no other run gets. The last line "
    "that the program prints is its outcome."
)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a later release adds a flag.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{printable(message)}. See `{self.prog} --help`.")


def parse(parser: argparse.ArgumentParser, arguments: list[str]) -> dict[str, Any]:
    """The options that were given. The user's command, after --, is `program`."""
    if "--" in arguments:
        cut = arguments.index("--")
        ours, theirs = arguments[:cut], arguments[cut + 1 :]
        # Otherwise -- has its usual meaning: what follows are files, even with a leading dash.
        has_budget = any(word.partition("=")[0] == "--budget" for word in ours)
        is_loop = ours[:1] == ["calibrate"] and (has_budget or "{" in "".join(theirs))
        if is_loop or ours[:1] == ["run"]:
            return vars(parser.parse_args(ours)) | {"program": theirs}
    return vars(parser.parse_args(arguments))


def make_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="binarycal", description="Calibrate simulators whose output is yes or no."
    )
    parser.add_argument("--version", action="store_true", help="print the version")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        # Options that are not given are left out, so their defaults are those of the library.
        return commands.add_parser(
            name, help=purpose, description=purpose, argument_default=argparse.SUPPRESS
        )

    sub = command("calibrate", "estimate parameters from a physical table and a simulator")
    sub.usage = (
        "%(prog)s physical simulated [simulated ...] [options]\n"
        "       %(prog)s physical [simulated ...] --budget N [options] -- COMMAND ..."
    )
    sub.epilog = _COMMAND
    sub.add_argument("physical", help="the real observations: a file, a quoted pattern, or -")
    runs = "the simulator's runs: files, patterns, -, or a saved result, which lends its names"
    # With nargs="*", files that come after a flag would be refused.
    sub.add_argument("simulated", nargs="+", help=runs).required = False
    _ranges(sub)
    _options(sub, "columns", "constraint")
    _options(sub, "fitting", "numerics", "seed")
    group = sub.add_argument_group("a population of groups")
    group.add_argument("--group", metavar="COL", help="give each of these its own parameters")
    shared = "a parameter that is the same in all groups; repeat for each"
    group.add_argument("--shared", action="append", metavar="NAME", help=shared)
    _options(sub.add_argument_group("reading tables"), "reading")
    group = sub.add_argument_group("running a COMMAND")
    group.add_argument("--budget", type=int, metavar="N", help="how many runs in all")
    group.add_argument("--rounds", type=int, metavar="N", help="a design, then proposals (4)")
    share = "stop once the emulator gives at most this share of every variance"
    group.add_argument("--stop-share", type=float, metavar="SHARE", help=share)
    group.add_argument("--exposure", type=float, metavar="X", help="for counts, that of one run")
    _running(group, "keep each run as it ends, and resume from there")
    _results(sub)

    sub = command("example", "run a built-in calibration")
    sub.add_argument("name", help="putting, adhesion, example1 or example2")
    _options(sub, "fitting", "numerics", "seed")
    _results(sub)

    sub = command("show", "print or report a saved result")
    sub.add_argument("saved", help="a file written by --save")
    _questions(sub)
    _results(sub, save=False)

    sub = command("compare", "rank saved results for the same observations by L2 distance")
    sub.add_argument("saved", nargs="+", help="two or more files written by --save")
    _results(sub, save=False)

    sub = command("check", "measure the coverage of a saved result's intervals, by simulation")
    sub.add_argument("saved", help="a file written by --save")
    sub.add_argument("--replicates", type=int, metavar="N", help="how many (200)")
    _table(sub, "also write every replicate to this CSV file")
    _questions(sub)
    _results(sub, save=False)

    sub = command("design", "write the settings at which to run a simulator")
    _ranges(sub)
    _options(sub, "constraint")
    sub.add_argument("--size", type=int, required=True, metavar="N", help="distinct settings")
    sub.add_argument("--kind", help="sobol (default), lhs or oa-lhs")
    sub.add_argument("--replicates", type=int, metavar="N", help="runs at each setting (1)")
    _table(sub)

    sub = command("run", "run a program for each row of a plan, and add its outcomes")
    sub.usage = "%(prog)s plan --outcome COL --output FILE [options] -- COMMAND ..."
    sub.epilog = _COMMAND
    sub.add_argument(
        "plan", help="a table with a row for each run, as from design or propose; or -"
    )
    outcome = "the column to add; repeat for several"
    sub.add_argument("--outcome", action="append", required=True, metavar="COL", help=outcome)
    sub.add_argument("--output", required=True, metavar="FILE", help="the CSV file to write")
    _options(sub, "family", "deterministic", "seed")
    _running(sub, "keeps each run as it ends, to resume from (the output's name and .sqlite)")
    sub.add_argument("--sheet", help="that of a workbook")
    _options(sub, "decimal", "encoding")

    sub = command(
        "propose", "write the next simulator runs, or physical trials, from a saved result"
    )
    sub.add_argument("saved", help="a file written by --save")
    sub.add_argument("--size", type=int, metavar="N", help="how many runs, or physical trials")
    group = sub.add_argument_group("physical trials")
    group.add_argument(
        "--physical", action="store_true", help="plan real trials; by default as many as so far"
    )
    group.add_argument(
        "--parameter",
        dest="parameters",
        action="append",
        metavar="NAME",
        help="one that matters; repeat for each (all)",
    )
    group.add_argument("--settings", metavar="FILE", help="a table of the possible settings")
    _table(sub)

    sub = command("study", "measure accuracy and coverage over many simulated data sets")
    sub.add_argument("problem", help="a built-in name, such as example1, or FILE.py:NAME")
    sub.usage = "%(prog)s problem --size POINTS:RUNS [POINTS:RUNS ...] [options]"
    many: dict[str, Any] = {"action": "extend", "nargs": "+"}
    sizes = "physical points and simulator runs; 0 runs means the exact simulator"
    sub.add_argument(
        "--size", dest="sizes", type=_size, required=True, metavar="POINTS:RUNS", help=sizes, **many
    )
    methods = "bayes (default), likelihood, paper, centre or naive"
    sub.add_argument("--method", dest="methods", metavar="M", help=methods, **many)
    sub.add_argument("--replicates", type=int, metavar="N", help="how many (100)")
    _options(sub, "numerics")
    sub.add_argument("--chunk", type=int, metavar="N", help="replicates in one task (32)")
    sub.add_argument("--checkpoint", metavar="FOLDER", help="keep finished chunks, and resume")
    _dask(sub, "chunks")
    sub.add_argument("--json", action="store_true", help="print the summary as JSON")
    _table(sub, "also write every replicate to this CSV file")
    return parser


def _ranges(parser: argparse.ArgumentParser) -> None:
    for role, purpose in (
        ("control", "set in both experiments (NAME=A,B is a category)"),
        ("parameter", "to be estimated (NAME=VALUE holds it fixed)"),
    ):
        parser.add_argument(
            f"--{role}",
            dest=f"{role}s",
            action="append",
            type=_named_range,
            metavar=_RANGE,
            help=f"an input {purpose}; repeat for each",
        )


def _options(parser: "argparse._ActionsContainer", *wanted: str) -> None:
    """By name or by group. None is required here, since a saved result may lend it."""
    for option in dataclasses.fields(Options):
        if option.metadata.get("group") in wanted or option.name in wanted:
            parsing = option.metadata["flag"] | {"required": False}
            parser.add_argument("--" + option.name.replace("_", "-"), **parsing)


def _running(parser: "argparse._ActionsContainer", store: str) -> None:
    parser.add_argument("--jobs", type=int, metavar="N", help="runs at once (one a core)")
    parser.add_argument(
        "--timeout", type=float, metavar="SECONDS", help="a longer run is ended, and fails"
    )
    parser.add_argument("--store", metavar="FILE", help=store)
    parser.add_argument(
        "--retry-failed", action="store_true", help="make the store's failed runs again"
    )
    _dask(parser, "runs")


def _dask(parser: "argparse._ActionsContainer", tasks: str) -> None:
    purpose = f"send the {tasks} to this Dask scheduler, such as tcp://127.0.0.1:8786"
    parser.add_argument("--dask", metavar="ADDRESS", help=purpose)


def _questions(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("questions; each may be repeated")
    for flag, form, purpose in (
        ("--crossing", "CONTROL=P[,P]", "where the simulator reaches these probabilities"),
        ("--at", "CONTROL=VALUE", "the value of another control, for --crossing"),
        ("--derive", "[NAME=]FORMULA", "a function of the parameters: 'ratio=a / b'"),
    ):
        group.add_argument(flag, action="append", metavar=form, help=purpose)
    group.add_argument("--curve", help="for every --crossing: simulator (default) or reality")


def _results(parser: argparse.ArgumentParser, save: bool = True) -> None:
    group = parser.add_argument_group("output")
    group.add_argument("--json", action="store_true", help="print JSON instead of a summary")
    group.add_argument("--report", metavar="FILE", help="write a self-contained HTML page")
    if save:
        group.add_argument("--save", metavar="FILE", help="keep the result, for show and propose")


def _table(parser: argparse.ArgumentParser, purpose: str = "a CSV file (standard output)") -> None:
    _options(parser, "seed")
    parser.add_argument("--output", metavar="FILE", help=purpose)


def _named_range(text: str) -> tuple[str, tuple[Any, ...] | list[str] | float | None]:
    """A name, with a range, a list of levels, a fixed value or nothing."""
    masked = _ENCLOSED.sub(lambda found: "_" * len(found[0]), text)
    signs = [found.start() for found in _EQUALS.finditer(masked)]
    if signs and "," in masked[signs[0] :]:
        commas = [i for i in range(signs[0], len(text)) if masked[i] == ","]
        cuts = itertools.pairwise([signs[0], *commas, len(text)])
        return text[: signs[0]], _levels(text, [text[a + 1 : b].strip() for a, b in cuts])
    name, _, ends = text.rpartition("=")
    if not name or (len(name) not in signs and not _ENDS.fullmatch(ends)):
        return text, None
    if ":" not in ends:
        with suppress(ValueError):
            return name, float(ends)
        if not ends[:1].isdigit():
            return text, None
    try:
        low, high, *scale = ends.split(":")
        return name, (float(low), float(high), *scale)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not {_RANGE}, such as dose=0.5:4") from None


def _levels(text: str, labels: list[str]) -> list[str]:
    if "" in labels:
        raise argparse.ArgumentTypeError(f"{text!r} has an empty level. Take out the spare comma")
    # 0,5:4 is a range with a decimal comma, while 8:00,12:00 are levels.
    if any(map(_ENDS.fullmatch, labels)) and not all(":" in label for label in labels):
        raise argparse.ArgumentTypeError(
            f"{text!r} is not {_RANGE}, such as dose=0.5:4. If these are levels, put each that has "
            "a colon in double quotes"
        )
    return [label[1:-1] if re.fullmatch('"[^"]+"', label) else label for label in labels]


def _size(text: str) -> tuple[int, int]:
    try:
        physical, runs = map(int, text.split(":"))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not POINTS:RUNS, such as 50:400") from None
    return physical, runs
