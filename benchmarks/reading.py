"""Time and memory to read a table, and how they grow with ten times the rows.

python benchmarks/reading.py [--rows 5000000]
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

from binarycal._problem.experiment import read_experiment
from binarycal._problem.options import Options

FORMS = {
    "CSV": lambda frame, path: frame.to_csv(path, index=False),
    "CSV, repeated settings": lambda frame, path: frame.round(2).to_csv(path, index=False),
    "UTF-16, decimal commas": lambda frame, path: frame.to_csv(
        path, index=False, sep=";", decimal=",", encoding="utf-16"
    ),
    "Parquet": lambda frame, path: frame.to_parquet(path),
}


def write(form: str, rows: int, path: Path) -> None:
    x, z, chance = np.random.default_rng(0).random((3, rows))
    FORMS[form](pd.DataFrame({"x": x, "z": z, "y": (chance < x).astype(int)}), path)


def peak_megabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def read(path: Path) -> tuple[float, float]:
    """Seconds, and the peak memory of the whole process."""
    start = time.perf_counter()
    read_experiment(
        path, None, Options(outcome="y", controls=["x", "z"], parameters={"theta": (0, 1)})
    )
    return time.perf_counter() - start, peak_megabytes()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=5_000_000, help="the larger of the two sizes")
    rows = parser.parse_args().rows
    print(f"| form | {rows // 10:,} rows | {rows:,} rows | time ratio | memory ratio |")
    print("|---|---|---|---|---|")
    # A fresh process for each step, since a peak of memory never comes down.
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1)
    with pool, tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table"
        for form in FORMS:
            costs = []
            for size in (rows // 10, rows):
                pool.submit(write, form, size, path).result()
                costs.append(pool.submit(read, path).result())
            cells = [f"{seconds:.2f} s, {memory:,.0f} MB" for seconds, memory in costs]
            cells += [f"{ratio:.1f}" for ratio in np.divide(costs[1], costs[0])]
            print("|", " | ".join([form, *cells]), "|", flush=True)


if __name__ == "__main__":
    main()
