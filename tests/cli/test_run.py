import json
import os
import signal
import subprocess
import sys
import time
import tracemalloc
from pathlib import Path

import pandas as pd
import pytest

from binarycal._campaign.seeds import PRIME, program_seed
from binarycal._cli.main import main

pytestmark = pytest.mark.skipif(os.name != "posix", reason="programs run on POSIX systems")

RUN = ["run", "plan.csv", "--outcome", "y", "--output", "runs.csv", "--jobs", "2"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plan(range(6))


def plan(values):
    Path("plan.csv").write_text("".join(f"{line}\n" for line in ["x", *values]))


def sh(script):
    return ["--", "sh", "-c", script, "sh", "{x}", "{seed}"]


def lines(name):
    return Path(name).read_text().splitlines() if Path(name).exists() else []


def eventually(condition):
    for _ in range(6000):
        if condition():
            return True
        time.sleep(0.01)
    return False


def has_ended(pid):
    """An orphan may stay a zombie, where nothing reaps it."""
    if Path("/proc/self").exists():
        try:
            return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] == "Z"
        except OSError:
            return True
    return subprocess.run(["ps", "-p", pid], capture_output=True).returncode != 0


def test_a_plan_gains_its_outcomes_and_the_seeds_that_were_used():
    assert main(RUN + sh('echo "$1,$2" >> log; echo chatter; echo $(($1 % 2)); echo')) == 0
    runs = pd.read_csv("runs.csv")
    assert [*runs] == ["x", "seed", "y"] and [*runs.y] == [0, 1] * 3
    assert sorted(lines("log")) == [f"{x},{seed}" for x, seed, _ in runs.to_numpy()]


def test_seeds_are_repeatable_and_no_other_plan_or_seed_reuses_one():
    def seeds(output, *more):
        assert main([*RUN, "--output", output, *more, *sh("echo 1")]) == 0
        return [*pd.read_csv(output).seed]

    plan([1] * 6)
    first, again, reseeded = seeds("a"), seeds("b"), seeds("c", "--seed", "1")
    plan([1] * 7)
    assert first == again and len({*first, *reseeded, *seeds("d")}) == 19


def test_no_two_runs_or_streams_share_a_seed():
    seeds = [program_seed((0, stream), n) for stream in (0, 1, 2) for n in range(40_000)]
    assert len(set(seeds)) == len(seeds) and min(seeds) > 0 and max(seeds) < PRIME
    assert program_seed((0, 1), 0) == 116490741  # a store that is resumed relies on it


def test_cells_reach_the_program_and_the_table_as_they_are_spelt():
    cells = ["007", "-1.50", "NA", "a b", '"c,d"', "$(touch made)", "{seed}", "'=1+1", "é*"]
    plan(cells)
    assert main([*RUN, "--jobs", "1", *sh('printf "%s\\n" "$1" >> log; echo TRUE')]) == 0
    assert lines("log") == [cell.strip("'\"") for cell in cells] and not Path("made").exists()
    assert [line.rsplit(",", 2)[0] for line in lines("runs.csv")[1:]] == cells


def test_other_braces_are_left_alone():
    plan([3])
    words = ["{{x}}", "${x}", "a{2}", '{"k":{x}}', "BEGIN { f() }", "--x={x}{x}"]
    assert main([*RUN, "--", "sh", "-c", 'printf "%s\\n" "$@" > log; echo 0', "sh", *words]) == 0
    assert lines("log") == ["{x}", "${x}", "a{2}", '{"k":3}', "BEGIN { f() }", "--x=33"]
    assert lines("runs.csv") == ["x,y", "3,0"]


@pytest.mark.parametrize(
    ("flags", "printed", "cells"),
    [
        (["--outcome", "z"], "1, no", "1,0"),
        (["--outcome", "z", "--family", "poisson"], "12 0.0", "12,0"),
        (["--deterministic"], "2.5e-1", "0.25"),
    ],
)
def test_several_outcomes_counts_and_probabilities(flags, printed, cells):
    assert main([*RUN, *flags, "--", "echo", printed]) == 0
    assert lines("runs.csv")[1] == f"0,{cells}"


def test_failed_runs_keep_their_rows_and_say_why(capsys):
    plan(range(7))
    script = r"""case $1 in
        0) echo 1; printf 'early\n\033[2Jdiverged\n' >&2; exit 3;;
        1) echo 2;; 2) echo 1 1;; 3) ;; 4) kill -TERM $$;; 5) printf '\377\n';; *) echo 1;;
    esac"""
    assert main(RUN + sh(script)) == 0
    runs, said = pd.read_csv("runs.csv"), capsys.readouterr().err
    assert [*runs.y.isna()] == [True] * 6 + [False]
    reasons = ["status 3", "'2', not 0 or 1", "'1 1'", "nothing", "signal 15", "printed"]
    assert all(reason in error for reason, error in zip(reasons, runs.error, strict=False))
    assert "6 failed" in said and "\\x1b[2Jdiverged" in said and "\x1b" not in said


def test_a_hung_run_is_ended_with_its_children_and_not_made_again():
    plan(range(4))
    script = """echo $1 >> log; case $1 in
        0) sleep 600 & echo $! >> pids; echo stuck >&2; wait;;
        1) exec >&- 2>&-; sleep 600;;
        2) sleep 600 & echo $! >> pids;;
    esac; echo 1"""
    for _ in range(2):
        assert main([*RUN, "--timeout", "1.5", *sh(script)]) == 0
    runs = pd.read_csv("runs.csv")
    assert [*runs.y.isna()] == [True, True, False, False] and len(lines("log")) == 4
    assert "time limit" in runs.error[1] and runs.error[0].endswith("stuck")
    assert len(lines("pids")) == 2 and eventually(lambda: all(map(has_ended, lines("pids"))))


def test_a_flood_of_output_takes_little_memory():
    assert main([*RUN, "--output", "warm.csv", *sh("echo 1")]) == 0
    plan([0])
    tracemalloc.start()
    status = main(RUN + sh("head -c 30000000 /dev/zero | tee /dev/stderr; echo; echo 1"))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert status == 0 and peak < 3e6 and pd.read_csv("runs.csv").y[0] == 1


@pytest.mark.parametrize(
    ("text", "more", "words"),
    [
        (None, ["--", "./absent", "{x}"], "Cannot start './absent': no such file"),
        (None, ["--", "./plan.csv"], "chmod"),
        (None, ["--", "echo 1"], "words separately"),
        (None, ["--", "echo", "{z}"], "the inputs are 'x'"),
        (None, ["--", "{x}"], "Name the program first"),
        (None, ["--"], "End with --"),
        (None, [], "End with --"),
        (None, ["--", "false"], "Every run failed; the first exited with status 1"),
        (None, ["--timeout", "0.2", "--", "yes", "1"], "time limit"),
        (None, ["--timeout", "nan", "--", "true"], "positive number"),
        (None, ["--jobs", "0", "--", "true"], "jobs must be"),
        (None, ["--store", "runs.csv", "--", "true"], "same file"),
        (None, ["--output", "plan.csv", "--", "true"], "input"),
        ("x,y\n1,0\n", sh(""), "column of its own"),
        ("x,z\n,0\n", sh(""), "no 'x' for run 1"),
        ("x,z\n1\n", sh(""), "row 2"),
        ("x;z\n1;2\n", sh(""), "with commas"),
        ("x,x\n1,2\n", sh(""), "two columns"),
        ("x\n", sh(""), "no rows"),
        ("x\n\xe9\n", sh(""), "UTF-8"),
        ("x,seed\n1,5\n2,5\n", sh(""), "not be independent"),
    ],
)
def test_bad_input_gets_one_message_and_can_be_mended(capsys, text, more, words):
    if text:
        Path("plan.csv").write_bytes(text.encode("latin-1"))
    assert main(RUN + more) == 2
    said = capsys.readouterr().err
    assert said.count("\n") == 1 and words in said and not Path("runs.csv").exists()
    plan([1])
    assert main(RUN + sh("echo 1")) == 0


def test_a_plans_own_seeds_are_used():
    Path("plan.csv").write_text("x,seed\n1,0\n1,1\n")
    assert main(RUN + sh("echo $2")) == 0
    assert lines("runs.csv") == ["x,seed,y", "1,0,0", "1,1,1"]


def test_runs_of_another_command_or_plan_are_not_mixed_in(capsys):
    assert main(RUN + sh("echo 1")) == 0
    assert main(RUN + sh("echo 0")) == 2 and "('command')" in capsys.readouterr().err
    plan(range(7))
    assert main(RUN + sh("echo 1")) == 2 and "('plan')" in capsys.readouterr().err
    assert b"echo" not in Path("runs.csv.sqlite").read_bytes()


def test_the_runs_of_an_outage_are_tried_again(capsys):
    plan(range(25))
    command = RUN + sh("echo $1 >> log; [ $1 -lt 5 ] || [ -e licence ] && echo 1")
    assert main(command) == 0 and "last 20 all failed" in capsys.readouterr().err
    Path("licence").touch()
    assert main(command) == 0
    assert pd.read_csv("runs.csv").y.sum() == 25 and len(lines("log")) == 45


@pytest.mark.parametrize("stop", ["SIGINT", "SIGKILL"])
def test_a_stopped_run_leaves_no_process_and_resumes(stop):
    plan(range(30))
    script = "if [ $1 -ge 20 ] && [ ! -e go ]; then sleep 600 & echo $! >> pids; wait; fi"
    command = RUN + sh(script + "; echo $1 >> log; echo 1")
    with subprocess.Popen([sys.executable, "-m", "binarycal", *command]) as process:
        started = eventually(lambda: len(lines("pids")) == 2)
        process.send_signal(getattr(signal, stop))
    assert started and process.returncode in (130, -signal.SIGKILL)
    assert eventually(lambda: all(map(has_ended, lines("pids"))))
    Path("go").touch()
    assert main(command) == 0
    assert sorted(map(int, lines("log"))) == [*range(30)] and pd.read_csv("runs.csv").y.sum() == 30
    assert [path.name for path in Path().glob("runs.csv.*")] == ["runs.csv.sqlite"]


@pytest.mark.skipif(sys.platform != "linux", reason="a starting program is found through /proc")
def test_a_program_that_was_starting_when_its_runner_was_killed_is_ended():
    script = """
import os, subprocess, time
from binarycal._campaign.processes import execute

def start_and_die(*words, **options):
    start(*words, **options)
    while not (os.path.exists("pids") and os.path.getsize("pids")):
        time.sleep(0.01)
    os.kill(os.getpid(), 9)

execute(["true"], None, "")
start, subprocess.Popen = subprocess.Popen, start_and_die
execute(["sh", "-c", "sleep 600 > /dev/null & echo $! $$ > pids; wait"], None, "")
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == -signal.SIGKILL
    child, program = Path("pids").read_text().split()
    assert eventually(lambda: has_ended(child) and has_ended(program))


def test_a_plan_may_be_piped_and_running_loads_no_jax():
    script = (
        "import json, sys; from binarycal._cli.main import main\n"
        "print(main(json.loads(sys.argv[1])), 'jax' in sys.modules)"
    )
    words = json.dumps(["run", "-", *RUN[2:], *sh("cat; echo $1")])
    done = subprocess.run([sys.executable, "-c", script, words], input=b"x\n1", capture_output=True)
    assert done.stdout == b"0 False\n" and pd.read_csv("runs.csv").y[0] == 1
