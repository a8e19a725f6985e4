"""The paper's Tables 1 and 2 beside ours, and a counterpart of each figure in its sections 4 and 5.

    python benchmarks/paper.py

Everything is written to out/paper. All data are simulated, those of the adhesion study too.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
from common import OUT, markdown, pool

import binarycal as bc
from binarycal._studies.problems import wave

FOLDER = OUT / "paper"
SEED, REPLICATES = 2018, 100

# (n, N, method, parameter): the published mean and SD, each from 100 replicates.
PUBLISHED = {
    (50, 400, "paper", "theta"): (0.3050, 0.1596),
    (100, 900, "paper", "theta"): (0.3169, 0.1437),
    (50, 400, "naive", "theta"): (0.3730, 0.2205),
    (100, 900, "naive", "theta"): (0.3280, 0.1693),
    (150, 500, "paper", "theta1"): (0.3606, 0.1794),
    (150, 500, "paper", "theta2"): (0.4900, 0.2025),
    (150, 500, "paper", "theta3"): (0.6284, 0.1763),
    (250, 1500, "paper", "theta1"): (0.3395, 0.1711),
    (250, 1500, "paper", "theta2"): (0.4956, 0.2007),
    (250, 1500, "paper", "theta3"): (0.6714, 0.1698),
}


def table(study: bc.Study) -> str:
    rows = []
    for key, group in study.table.groupby(
        ["physical", "simulated", "method", "parameter"], sort=False
    ):
        estimates, published = group.estimate, PUBLISHED.get(key)
        rows.append(
            {
                "n, N": f"{key[0]}, {key[1]}",
                "method": key[2],
                "θ*": f"{key[3]} = {group.truth.iloc[0]:g}",
                "mean": f"{estimates.mean():.3f} ± {estimates.sem():.3f}",
                "SD": f"{estimates.std():.3f}",
                "failed": group.failed.sum(),
                "published mean, SD": "{:.3f}, {:.3f}".format(*published) if published else "",
            }
        )
    return markdown(rows)


def true_functions() -> plt.Axes:
    x = np.linspace(0, 1, 300)
    _, axes = plt.subplots(1, 3, figsize=(10, 3), sharey=True, layout="constrained")
    for ax, theta in zip(axes, (0.0, 0.3, 1.0), strict=True):
        ax.plot(x, wave([x], [0.3]), color="black", label="physical")
        ax.plot(x, wave([x], [theta]), "--", label="simulator")
        ax.set(xlabel="x", title=f"θ = {theta:g}", ylim=(0, 1))
    axes[0].set_ylabel("probability")
    axes[0].legend()
    return axes[0]


def save(name: str, axes: object) -> None:
    np.ravel(axes)[0].figure.savefig(FOLDER / f"{name}.png", dpi=110)


def main() -> None:
    FOLDER.mkdir(parents=True, exist_ok=True)
    with pool() as executor:
        options = {"replicates": REPLICATES, "seed": SEED, "executor": executor, "chunk": 10}
        first = bc.study(
            "example1", [(50, 400), (100, 900)], methods=["paper", "naive", "bayes"], **options
        )
        second = bc.study(
            "example2", [(150, 500), (250, 1500)], methods=["paper", "bayes"], **options
        )
    text = f"Table 1\n\n{table(first)}\n\nTable 2\n\n{table(second)}\n"
    (FOLDER / "tables.md").write_text(text, encoding="utf-8")
    print(text)
    save("figure3_true_functions", true_functions())
    save("figure4_sampling_density", bc.plot.sampling(first))
    adhesion = bc.example("adhesion")
    save("figure5_data_and_surface", bc.plot.data(adhesion))
    save("figure6_sensitivity", bc.plot.sensitivity(adhesion))
    save("figure7_comparison", bc.plot.comparison(adhesion))


if __name__ == "__main__":
    warnings.simplefilter("ignore", bc.CalibrationWarning)
    main()
