"""One function a command. Each checks where it will write before it starts to work."""

import json as json_module
import math
import os
import runpy
import sys
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

import binarycal as bc
from binarycal._cli import questions
from binarycal._cli.saved_names import with_saved_names
from binarycal._problem.options import Settings
from binarycal._storage.writing import check_writable, write_csv
from binarycal._tables.csv_output import csv_text
from binarycal._text import printable, quoted

if TYPE_CHECKING:
    import pandas as pd

Ranges = Sequence[tuple[str, Any]]

LISTED_FAILURES = 5
_FOR_PROGRAMS = ("budget", "rounds", "stop_share", "exposure", "jobs", "timeout", "store")


def calibrate(
    physical: str,
    simulated: list[str] | None = None,
    program: list[str] | None = None,
    parameters: Ranges = (),
    controls: Ranges = (),
    **options: Any,
) -> None:
    if (simulated is None) == (program is None):
        raise bc.InputError(
            "Give one simulator: its runs after the physical table, or -- and its command last."
        )
    outputs = _outputs(options, [physical, simulated, _files_among(program or [])])
    options |= {"controls": _by_name(controls), "parameters": _by_name(parameters)}
    if simulated is None:
        _require(options, outcome="--outcome", parameters="--parameter", budget="--budget")
        fit = bc.calibrate_sequentially(physical, _program(program, options), **options)
        _present(fit, **outputs)
        failed = fit.to_dict()["failed_runs"]
        return _list_failures([(_setting(each["inputs"]), each["error"]) for each in failed])
    if spare := [name.replace("_", "-") for name in _FOR_PROGRAMS if name in options]:
        raise bc.InputError(f"--{spare[0]} is for a command after --. With runs, leave it out.")
    options = with_saved_names(simulated, options)
    _require(options, outcome="--outcome", parameters="--parameter")
    try:
        fit = bc.calibrate(physical, simulated, **options)
    except bc.InputError as error:
        if len(simulated) > 1 and "has no column" in str(error):
            hint = "Only the first file is physical: put a pattern for several in quotes."
            raise bc.InputError(f"{error} {hint}") from None
        raise
    _present(fit, **outputs)


def example(name: str, **options: Any) -> None:
    outputs = _outputs(options, [])
    _present(bc.example(name, **options), **outputs)


def show(saved: str, **options: Any) -> None:
    outputs = _outputs(options, [saved])
    fit = bc.load(saved)
    _present(fit, answers=questions.asked(fit, options), **outputs)


def compare(saved: list[str], **options: Any) -> None:
    outputs = _outputs(options, saved)
    fits = {name: bc.load(path) for name, path in questions.by_name(saved).items()}
    table = bc.compare(fits)
    rows = questions.records(table.rename_axis("name").reset_index())
    document = {"ranking": rows, "warnings": table.attrs["warnings"]}
    _present_answers(fits[table.index[0]], [table], document, **outputs)


def check(saved: str, **options: Any) -> None:
    outputs = _outputs(options, [saved])
    fit = bc.load(saved)
    answers = questions.asked(fit, options)
    found = fit.check(answers=answers, **options)
    if "output" in outputs:
        write_csv(found.table, outputs.pop("output"))
    summary = found.summary()
    document = {"summary": questions.records(summary), **summary.attrs}
    document |= questions.answers_json(fit, answers)
    _present_answers(fit, [*answers, found], document, **outputs)


def design(controls: Ranges = (), parameters: Ranges = (), **options: Any) -> None:
    outputs = _outputs(options, [])
    ranges = _by_name([*controls, *parameters])
    if not ranges or None in ranges.values():
        raise bc.InputError("A design needs ranges: --control NAME=LOW:HIGH, and --parameter too.")
    _write(bc.design(ranges, **options), **outputs)


def run(plan: str, program: list[str] | None = None, **options: Any) -> None:
    from binarycal._campaign.plan_file import read_plan
    from binarycal._campaign.plan_runs import run_plan

    simulator = _program(program, options)
    store = options.setdefault("store", options["output"] + ".sqlite")
    output = _outputs(options, [plan, _files_among(program or [])])["output"]
    filled = run_plan(
        read_plan(plan), simulator, Settings.among(options), os.path.expanduser(store)
    )
    write_csv(filled.table, output)
    notes = [f"Wrote {len(filled.table):,} runs to {printable(output)}."]
    if filled.resumed:
        notes.append(
            f"{filled.resumed:,} were made earlier. If the program has changed since, delete "
            f"{printable(store)} and run it again."
        )
    if filled.errors:
        notes.append(
            f"{len(filled.errors):,} failed: they have no outcome, and the last column says why. "
            "Calibrate with --drop-missing to leave them out."
        )
    if filled.to_retry:
        notes.append(f"The last {filled.to_retry:,} all failed. The same command tries them again.")
    print(*notes, sep="\n", file=sys.stderr)
    _list_failures([(f"{number + 1:,}", error) for number, error in filled.errors.items()])


def propose(saved: str, size: int | None = None, physical: bool = False, **options: Any) -> None:
    outputs = _outputs(options, [saved, options.get("settings")])
    if not physical and options.keys() & {"parameters", "settings"}:
        raise bc.InputError("--parameter and --settings are for physical trials. Add --physical.")
    if not physical and size is None:
        raise bc.InputError("Say how many runs with --size, or plan real trials with --physical.")
    fit = bc.load(saved)
    if size is not None and not physical:
        return _write(fit.propose(size, **options), **outputs)
    from binarycal._api.plans import explanation  # this loads JAX

    if size is None:
        record = fit.to_dict()
        outcomes = record["settings"]["outcome"]
        each = len(outcomes) if isinstance(outcomes, list) else 1
        size = math.ceil(record["data"]["physical"]["trials"] / each)
    options.pop("seed", None)  # a plan draws nothing at random
    _write(table := fit.propose_physical(size, **options), **outputs)
    print(explanation(table), file=sys.stderr)


def study(problem: str, **options: Any) -> None:
    script, _, name = problem.rpartition(":")
    if problem.endswith(".py"):
        raise bc.InputError(f"Name the problem in that file too: {printable(problem)}:NAME.")
    outputs = _outputs(options, [script])
    found = bc.study(_users_problem(script, name) if script else problem, **options)
    table = found.summary()
    if "output" in outputs:
        write_csv(found.table, outputs["output"])
    if outputs.get("json"):
        _print_json(questions.records(table))
    else:
        print(found)


def _users_problem(script: str, name: str) -> "bc.Problem":
    sys.path.insert(0, os.path.dirname(os.path.abspath(script)))  # as `python script` does
    try:
        problem = runpy.run_path(script).get(name)
    except Exception as error:
        raise bc.InputError(
            f"Cannot run {printable(script)} ({type(error).__name__}: {printable(error)}). "
            "Give a Python file that defines a binarycal.Problem."
        ) from None
    if not isinstance(problem, bc.Problem):
        raise bc.InputError(
            f"{printable(script)} must define {quoted(name)} as a binarycal.Problem."
        )
    return problem


def _program(words: list[str] | None, options: dict[str, Any]) -> "bc.Program":
    """Takes its own options out of `options`."""
    if not words:
        raise bc.InputError("End with -- and the command, such as: -- ./sim {dose} {seed}")
    return bc.Program(words, timeout=options.pop("timeout", None), jobs=options.pop("jobs", None))


def _files_among(words: list[str]) -> list[str]:
    return [word for word in words if os.path.isfile(word)]


def _setting(inputs: dict[str, Any]) -> str:
    return "at " + ", ".join(f"{name}={value}" for name, value in inputs.items())


def _list_failures(failures: list[tuple[str, str]]) -> None:
    for which, error in failures[:LISTED_FAILURES]:
        print(printable(f"Run {which} {error}"), file=sys.stderr)
    if len(failures) > LISTED_FAILURES:
        print(f"And {len(failures) - LISTED_FAILURES:,} more failed.", file=sys.stderr)


def _require(options: dict[str, Any], **flags: str) -> None:
    if missing := [flag for name, flag in flags.items() if options.get(name) in (None, {})]:
        raise bc.InputError(
            f"the following arguments are required: {', '.join(missing)}. "
            "See `binarycal calibrate --help`."
        )


def _by_name(ranges: Ranges) -> dict[str, Any]:
    names = [name for name, _ in ranges]
    for name in names:
        if names.count(name) > 1:
            raise bc.InputError(f"{quoted(name)} is named twice. Name it once.")
    return {name: bc.Levels(ends) if isinstance(ends, list) else ends for name, ends in ranges}


def _outputs(options: dict[str, Any], inputs: Iterable[object]) -> dict[str, Any]:
    """Take the output options out of `options`, refusing any path that could not be written."""
    outputs: dict[str, Any] = {
        key: options.pop(key) for key in ("json", "save", "report", "output") if key in options
    }
    flags: dict[str, str] = {}
    for key, path in (outputs | options).items():
        if key in ("save", "report", "output", "store"):
            first = flags.setdefault(os.path.realpath(check_writable(path, inputs)), key)
            if first != key:
                raise bc.InputError(f"--{first} and --{key} name the same file. Give each its own.")
    return outputs


def _present(
    fit: "bc.Calibration",
    json: bool = False,
    save: str | None = None,
    report: str | None = None,
    answers: Sequence["pd.DataFrame"] = (),
) -> None:
    from binarycal._display import summary  # these load JAX
    from binarycal._verdicts.result import parts

    record = parts(fit)[1]

    def summarise() -> None:
        if json:
            _print_json(fit.to_dict() | (questions.answers_json(fit, answers) if answers else {}))
        else:
            print(summary.as_text(record, warnings=False) + "\n" * bool(answers), flush=True)
        questions.print_sections(questions.sections(fit, answers), json)
        for line in summary.warning_lines(record):
            print(line, file=sys.stderr)

    with ExitStack() as outputs:  # last in, first out; one that fails does not cost the others
        if report:
            outputs.callback(_write_report, fit, report, answers)
        outputs.callback(summarise)
        if save:
            fit.save(save)


def _present_answers(
    fit: "bc.Calibration",
    answers: Sequence[Any],
    document: dict[str, Any],
    json: bool = False,
    report: str | None = None,
) -> None:
    with ExitStack() as outputs:
        if report:
            outputs.callback(_write_report, fit, report, answers)
        if json:
            _print_json(document)
        questions.print_sections(questions.sections(fit, answers), json)


def _write_report(fit: "bc.Calibration", path: str, answers: Sequence[Any]) -> None:
    fit.report(path, answers=answers)
    print(f"Wrote {printable(path)}.", file=sys.stderr)


def _print_json(value: Any) -> None:
    print(json_module.dumps(value, indent=2, allow_nan=False), flush=True)


def _write(table: "pd.DataFrame", output: str | None = None) -> None:
    if output:
        write_csv(table, output)
    else:
        lines = csv_text(table).split("\n")
        sys.stdout.write("\n".join(map(printable, lines) if sys.stdout.isatty() else lines))
