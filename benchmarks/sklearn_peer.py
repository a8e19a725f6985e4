"""The scikit-learn pipeline that binarycal is timed against.

Two evidence-tuned GP classifiers with a lengthscale an input, then L-BFGS-B from 8 starts on
Sobol nodes. As a script it reads two CSV files on the unit cube, the outcome in the last column.
"""

import sys

import numpy as np
from scipy.optimize import minimize
from scipy.stats import qmc
from sklearn.gaussian_process import GaussianProcessClassifier
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, Matern


def calibrate(x: np.ndarray, y: np.ndarray, runs: np.ndarray, outcomes: np.ndarray) -> np.ndarray:
    controls, inputs = x.shape[1], runs.shape[1]
    physical = GaussianProcessClassifier(ConstantKernel() * Matern([0.3] * controls, nu=2.5))
    emulator = GaussianProcessClassifier(ConstantKernel() * RBF([0.3] * inputs))
    nodes = qmc.Sobol(controls, rng=0).random(64 if controls == 1 else 256)
    eta = physical.fit(x, y).predict_proba(nodes)[:, 1]
    emulator.fit(runs, outcomes)

    def distance(theta: np.ndarray) -> float:
        points = np.hstack([nodes, np.tile(theta, (len(nodes), 1))])
        return np.mean((eta - emulator.predict_proba(points)[:, 1]) ** 2)

    starts = qmc.Sobol(inputs - controls, rng=0).random(8)
    bounds = [(0, 1)] * (inputs - controls)
    ends = [minimize(distance, start, method="L-BFGS-B", bounds=bounds) for start in starts]
    return min(ends, key=lambda end: end.fun).x


if __name__ == "__main__":
    real, simulated = (np.loadtxt(path, delimiter=",", skiprows=1) for path in sys.argv[1:])
    print(calibrate(real[:, :-1], real[:, -1], simulated[:, :-1], simulated[:, -1]))
