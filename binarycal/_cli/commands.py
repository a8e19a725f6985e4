"""One function a command. Each checks where it will write before it starts to work."""

import math
import os
import runpy
import sys
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from json import dumps
from pathlib import Path
from typing import Any

import pandas as pd

import binarycal as bc
from binarycal._problem.constraint import A_FUNCTION
from binarycal._problem.options import Options
from binarycal._runtime.work import dask_client
from binarycal._storage.files import check_writable, is_saved_result, write_csv
from binarycal._tables.sources import each_source
from binarycal._tables.table import csv_text
from binarycal._text import printable, quoted, say

_Ranges = Sequence[tuple[str, Any]]

_LISTED_FAILURES = 5
_FOR_PROGRAMS = ["budget", "rounds", "stop_share", "exposure", "jobs", "timeout", "store"]
_FOR_PROGRAMS += ["retry_failed", "dask"]
_AMOUNTS = {"trials", "failures", "frequency"}  # three ways to say one thing


def calibrate(
    physical: str,
    simulated: list[str] | None = None,
    program: list[str] | None = None,
    parameters: _Ranges = (),
    controls: _Ranges = (),
    **options: Any,
) -> None:
    if simulated is None and program is None:
        raise bc.InputError(
            "Give one simulator: its runs after the physical table, or -- and its command last."
        )
    outputs = _outputs(options, [physical, simulated, _files_among(program)])
    options |= {"controls": _named_once(controls), "parameters": _named_once(parameters)}
    options = _with_saved_names(simulated or [], options)
    if options.keys() & {"group", "shared"} and (program is not None or "group" not in options):
        raise bc.InputError(
            "--shared needs --group, and groups need a table of runs, not a command."
        )
    if simulated is None or program is not None:
        _require(options, outcome="--outcome", parameters="--parameter", budget="--budget")
        simulator = _program(program, options)
        with dask_client(options.pop("dask", None)) as client:
            fit = bc.calibrate_sequentially(
                physical, simulator, runs=simulated, executor=client, **options
            )
        _present(fit, **outputs)
        failed = fit.to_dict()["failed_runs"]
        at = [", ".join(f"{k}={v}" for k, v in run["inputs"].items()) for run in failed]
        return _list_failures([f"at {x} {run['error']}" for x, run in zip(at, failed, strict=True)])
    if spare := [name.replace("_", "-") for name in _FOR_PROGRAMS if name in options]:
        raise bc.InputError(f"--{spare[0]} is for a command after --. With runs, leave it out.")
    _require(options, outcome="--outcome", parameters="--parameter")
    try:
        calibration: Any = bc.calibrate_groups if "group" in options else bc.calibrate
        fit = calibration(physical, simulated, **options)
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
    fit = _loaded(saved) if options else bc.load(saved)
    _present(fit, _asked(fit, options), **outputs)


def compare(saved: list[str], **options: Any) -> None:
    outputs = _outputs(options, saved)
    if len(set(saved)) < max(len(saved), 2):
        raise bc.InputError("Give two or more different files that were written by --save.")
    stems = [Path(path).stem for path in saved]
    names = stems if len(set(stems)) == len(stems) else saved
    fits = dict(zip(names, map(_loaded, saved), strict=True))
    table = bc.compare(fits)
    rows = _records(table.rename_axis("name").reset_index())
    document = {"ranking": rows, "warnings": table.attrs["warnings"]}
    _present(fits[table.index[0]], [table], document, **outputs)


def check(saved: str, **options: Any) -> None:
    outputs = _outputs(options, [saved])
    fit = _loaded(saved)
    answers = _asked(fit, options)
    found = fit.check(answers=answers, **options)
    if "output" in outputs:
        write_csv(found.table, outputs.pop("output"))
    summary = found.summary()
    document = {"summary": _records(summary), **summary.attrs, **_answers_json(fit, answers)}
    _present(fit, [*answers, found], document, **outputs)


def design(controls: _Ranges = (), parameters: _Ranges = (), **options: Any) -> None:
    outputs = _outputs(options, [])
    ranges = _named_once([*controls, *parameters])
    if not ranges or None in ranges.values():
        raise bc.InputError("A design needs ranges: --control NAME=LOW:HIGH, and --parameter too.")
    _write(bc.design(ranges, **options), **outputs)


def run(plan: str, program: list[str] | None = None, **options: Any) -> None:
    from binarycal._campaign.run_plan import run_plan

    simulator = _program(program, options)
    store = options.setdefault("store", options["output"] + ".sqlite")
    output = _outputs(options, [plan, _files_among(program)])["output"]
    settings, retry = Options.among(options), options.get("retry_failed", False)
    with dask_client(options.get("dask")) as client:
        done = run_plan(plan, simulator, settings, output, os.path.expanduser(store), client, retry)
    _list_failures([f"{number + 1:,} {error}" for number, error in done.errors.items()])
    say(f"Wrote {done.runs:,} runs to {printable(output)}.")
    if done.resumed:
        say(
            f"{done.resumed:,} were made earlier. If the program has changed since, delete "
            f"{printable(store)} and run it again."
        )
    if done.errors:
        say(
            f"{len(done.errors):,} failed: they have no outcome, and the last column says why. "
            "Add --retry-failed to make them again, or calibrate with --drop-missing to leave "
            "them out."
        )
    if done.outage:
        say(f"The last {done.outage:,} all failed. The same command tries them again.")


def propose(saved: str, size: int | None = None, physical: bool = False, **options: Any) -> None:
    outputs = _outputs(options, [saved, options.get("settings")])
    if not physical and options.keys() & {"parameters", "settings"}:
        raise bc.InputError("--parameter and --settings are for physical trials. Add --physical.")
    if not physical and size is None:
        raise bc.InputError("Say how many runs with --size, or plan real trials with --physical.")
    fit = _loaded(saved)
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
    say(explanation(table))


def study(problem: str, **options: Any) -> None:
    script, _, name = problem.rpartition(":")
    if problem.endswith(".py"):
        raise bc.InputError(f"Name the problem in that file too: {printable(problem)}:NAME.")
    outputs = _outputs(options, [script])
    posed = _users_problem(script, name) if script else problem
    with dask_client(options.pop("dask", None)) as client:
        found = bc.study(posed, executor=client, **options)
    if "output" in outputs:
        write_csv(found.table, outputs["output"])
    if outputs.get("json"):
        _print_json(_records(found.summary()))
    else:
        print(found)


# From the flags to the library's arguments.


def _loaded(path: Any) -> "bc.Calibration":
    if isinstance(fit := bc.load(path), bc.Groups):
        raise bc.InputError(
            f"{printable(path)} holds groups, which can only be shown or reported. Calibrate "
            "without --group for this."
        )
    return fit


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
    if options.keys() >= {"jobs", "dask"}:
        raise bc.InputError("On a cluster, each worker's thread makes one run. Leave out --jobs.")
    return bc.Program(words, timeout=options.pop("timeout", None), jobs=options.pop("jobs", None))


def _files_among(words: list[str] | None) -> list[str]:
    return [word for word in words or () if os.path.isfile(word)]


def _require(options: dict[str, Any], **flags: str) -> None:
    if missing := [flag for name, flag in flags.items() if options.get(name) in (None, {})]:
        raise bc.InputError(
            f"the following arguments are required: {', '.join(missing)}. "
            "See `binarycal calibrate --help`."
        )


def _named_once(ranges: _Ranges) -> dict[str, Any]:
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
            if path == "-":
                raise bc.InputError(
                    f"--{key} cannot be the standard output. Give it a file's name."
                )
            first = flags.setdefault(os.path.realpath(check_writable(path, inputs)), key)
            if first != key:
                raise bc.InputError(f"--{first} and --{key} name the same file. Give each its own.")
    return outputs


def _with_saved_names(simulated: list[str], given: dict[str, Any]) -> dict[str, Any]:
    """If `simulated` has a saved result, its names stand in for those that are not `given`."""
    if (path := next(filter(is_saved_result, each_source(simulated)), None)) is None:
        return given
    saved = _loaded(path).to_dict()["settings"]
    lent = {"outcome", "family"} | (set() if given.keys() & _AMOUNTS else _AMOUNTS)
    if saved.get("constraint") != A_FUNCTION:
        lent.add("constraint")
    options = {name: saved[name] for name in lent & saved.keys()} | given
    for role in ("controls", "parameters"):
        ranges = {
            name: bc.Levels(stated["levels"]) if isinstance(stated, dict) else stated
            for name, stated in saved[role].items()
        }
        options[role] = ranges | {
            name: ranges.get(name) if ends is None else ends for name, ends in given[role].items()
        }
    if saved.get("cumulative") in options["controls"]:
        options.setdefault("cumulative", saved["cumulative"])
    if saved.get("cluster") and "cluster" not in given:
        say(
            f"The saved result had clusters in {quoted(saved['cluster'])}. These rows are taken "
            "as independent: if they are not, give --cluster."
        )
    return options


def _asked(fit: "bc.Calibration", options: dict[str, Any]) -> list[pd.DataFrame]:
    """The answers to --crossing and --derive, which it takes out of `options`."""
    crossings, held = options.pop("crossing", []), options.pop("at", [])
    if "curve" in options and not crossings:
        raise bc.InputError("--curve chooses the curve of a crossing. Add --crossing.")
    curve = options.pop("curve", "simulator")
    if held and not crossings:
        raise bc.InputError("--at holds the other controls of a crossing. Add --crossing.")
    controls = [*fit.to_dict()["settings"]["controls"], "outcome"]
    at = dict(_pair("--at", text, controls, "sex=F") for text in held)
    if len(at) < len(held):
        raise bc.InputError("--at names a control twice. Ask for one of its values at a time.")
    answers = []
    for text in crossings:
        control, levels = _pair("--crossing", text, controls, "dose=0.5,0.9")
        try:
            numbers = [float(each) for each in levels.split(",")]
        except ValueError:
            raise bc.InputError(
                f"--crossing takes numbers, as in dose=0.5,0.9, not {quoted(levels)}."
            ) from None
        answers.append(fit.crossing(control, numbers, at=at, curve=curve))
    return answers + [fit.derive(formula) for formula in options.pop("derive", [])]


def _pair(flag: str, text: str, names: Sequence[str], example: str) -> tuple[str, str]:
    """Both a name and a level may hold an equals sign, so the fit's names are tried first."""
    known = [name for name in names if text.startswith(f"{name}=")]
    name = max(known, key=len) if known else text.partition("=")[0]
    if not (value := text[len(name) + 1 :]):
        raise bc.InputError(
            f"{flag} takes a name and a value, as in {example}, not {quoted(text)}."
        )
    return name, value


# Showing results.


def _present(
    fit: Any,
    answers: Sequence[Any] = (),
    document: dict[str, Any] | None = None,
    json: bool = False,
    save: str | None = None,
    report: str | None = None,
) -> None:
    """Print a fit and its answers; or the answers alone, if `document` gives their JSON."""
    from binarycal._api.answers import sections_of  # these load JAX
    from binarycal._display.summary import caveat_lines, section_text, with_heading

    def summarise() -> None:
        sections = sections_of(fit._parts_[0], answers)
        texts = [section_text(section, warnings=False) for section in sections]
        caveats = [line for section in sections for line in caveat_lines(section)]
        if document is None:
            texts.insert(0, with_heading(fit._summary_, warnings=False))
            caveats += caveat_lines(fit._summary_)
        if not json:
            print("\n\n".join(texts), flush=True)
        elif document is None:
            _print_json(fit.to_dict() | (_answers_json(fit, answers) if answers else {}))
        else:
            _print_json(document)
        for line in caveats:
            say(line)

    with ExitStack() as outputs:  # last in, first out; one that fails does not cost the others
        if report:
            outputs.callback(_write_report, fit, report, answers)
        outputs.callback(summarise)
        if save:
            fit.save(save)


def _write_report(fit: Any, path: str, answers: Sequence[Any]) -> None:
    fit.report(path, **({} if isinstance(fit, bc.Groups) else {"answers": answers}))
    say(f"Wrote {printable(path)}.")


def _answers_json(fit: "bc.Calibration", answers: Sequence[pd.DataFrame]) -> dict[str, Any]:
    from binarycal._api.answers import sections_of  # these load JAX
    from binarycal._fitting.record import parts

    labels = [row[0] for each in sections_of(parts(fit)[0], answers) for row in each.rows[1:]]
    rows = (row for answer in answers for row in _records(answer))
    return {
        "answers": [{"quantity": label} | row for label, row in zip(labels, rows, strict=True)],
        "answer_warnings": [each for answer in answers for each in answer.attrs["warnings"]],
    }


def _records(table: pd.DataFrame) -> list[dict[str, Any]]:
    """For strict JSON."""
    return table.astype(object).where(table.notna(), None).to_dict("records")


def _print_json(value: Any) -> None:
    print(dumps(value, indent=2, allow_nan=False), flush=True)


def _write(table: pd.DataFrame, output: str | None = None) -> None:
    if output:
        write_csv(table, output)
    else:
        lines = csv_text(table).split("\n")
        sys.stdout.write("\n".join(map(printable, lines) if sys.stdout.isatty() else lines))


def _list_failures(failures: list[str]) -> None:
    for failure in failures[:_LISTED_FAILURES]:
        say(printable(f"Run {failure}"))
    if len(failures) > _LISTED_FAILURES:
        say(f"And {len(failures) - _LISTED_FAILURES:,} more failed.")
