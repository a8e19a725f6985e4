"""The command's arguments. Nothing here loads JAX."""

import argparse
import dataclasses
from contextlib import suppress
from typing import Any, NoReturn

from binarycal._errors import InputError
from binarycal._problem.options import Options
from binarycal._text import printable

RANGE = "NAME[=LOW:HIGH[:log|:integer]]"


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a later release adds a flag.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{printable(message)}. See `{self.prog} --help`.")


def named_range(text: str) -> tuple[str, tuple[Any, ...] | list[str] | float | None]:
    """A name, with a range, a list of levels, a fixed value or nothing."""
    name, equals, ends = text.rpartition("=")
    if not equals or not name:
        return text, None
    if ":" not in ends:
        with suppress(ValueError):
            return name, float(ends)
        if "," in ends:
            return name, [level.strip() for level in ends.split(",")]
        if not ends[:1].isdigit():
            return text, None
    try:
        low, high, *scale = ends.split(":")
        return name, (float(low), float(high), *scale)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not {RANGE}, such as dose=0.5:4") from None


def size(text: str) -> tuple[int, int]:
    try:
        physical, runs = map(int, text.split(":"))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not POINTS:RUNS, such as 50:400") from None
    return physical, runs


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

    sub = command("calibrate", "estimate parameters from a physical and a simulated table")
    sub.add_argument("physical", help="the real observations: a file, a quoted pattern, or -")
    sub.add_argument("simulated", nargs="+", help="the simulator's runs: files, patterns, or -")
    _ranges(sub, required=True)
    _options(sub, "columns", "constraint")
    _options(sub, "fitting", "numerics", "seed")
    _options(sub.add_argument_group("reading tables"), "reading")
    _results(sub)

    sub = command("example", "run a built-in calibration")
    sub.add_argument("name", help="putting, adhesion, example1 or example2")
    _options(sub, "fitting", "numerics", "seed")
    _results(sub)

    sub = command("show", "print or report a saved result")
    sub.add_argument("saved", help="a file written by --save")
    _results(sub, save=False)

    sub = command("design", "write the settings at which to run a simulator")
    _ranges(sub, required=False)
    _options(sub, "constraint")
    sub.add_argument("--size", type=int, required=True, metavar="N", help="distinct settings")
    sub.add_argument("--kind", help="sobol (default), lhs or oa-lhs")
    sub.add_argument("--replicates", type=int, metavar="N", help="runs at each setting (1)")
    _table(sub)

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
        "--size", dest="sizes", type=size, required=True, metavar="POINTS:RUNS", help=sizes, **many
    )
    methods = "bayes (default), likelihood, paper, centre or naive"
    sub.add_argument("--method", dest="methods", metavar="M", help=methods, **many)
    sub.add_argument("--replicates", type=int, metavar="N", help="how many (100)")
    _options(sub, "numerics")
    sub.add_argument("--chunk", type=int, metavar="N", help="replicates in one task (32)")
    sub.add_argument("--checkpoint", metavar="FOLDER", help="keep finished chunks, and resume")
    sub.add_argument("--json", action="store_true", help="print the summary as JSON")
    _table(sub, "also write every replicate to this CSV file")
    return parser


def _ranges(parser: argparse.ArgumentParser, required: bool) -> None:
    for role, purpose in (
        ("control", "set in both experiments (NAME=A,B is a category)"),
        ("parameter", "to be estimated (NAME=VALUE holds it fixed)"),
    ):
        parser.add_argument(
            f"--{role}",
            dest=f"{role}s",
            action="append",
            type=named_range,
            required=required and role == "parameter",
            metavar=RANGE,
            help=f"an input {purpose}; repeat for each",
        )


def _options(parser: "argparse._ActionsContainer", *groups: str) -> None:
    for option in dataclasses.fields(Options):
        if option.metadata.get("group") in groups:
            parser.add_argument("--" + option.name.replace("_", "-"), **option.metadata["flag"])


def _results(parser: argparse.ArgumentParser, save: bool = True) -> None:
    group = parser.add_argument_group("output")
    group.add_argument("--json", action="store_true", help="print JSON instead of a summary")
    group.add_argument("--report", metavar="FILE", help="write a self-contained HTML page")
    if save:
        group.add_argument("--save", metavar="FILE", help="keep the result, for show and propose")


def _table(parser: argparse.ArgumentParser, purpose: str = "a CSV file (standard output)") -> None:
    _options(parser, "seed")
    parser.add_argument("--output", metavar="FILE", help=purpose)
