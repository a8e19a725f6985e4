"""Counts that vary more than Poisson counts do: detect it, and fit them with less weight."""

from collections.abc import Callable

from binarycal._latent.checks import ROWS, Checks
from binarycal._latent.surface import Surface
from binarycal._tables.rows import Rows

REFITS = 4


def fit_counts(
    fit: Callable[[float], tuple[Surface, Checks]], rows: Rows
) -> tuple[Surface, Checks, float]:
    """The surface, its checks and the dispersion. `fit` takes the dispersion to assume."""
    plain = fit(1.0)
    checked = min(len(rows.trials), ROWS)
    supple = plain[1].freedom < 0.8 * checked
    if not supple and not _is_overdispersed(rows, plain[1], 1.0):
        return *plain, 1.0
    # A surface can bend to follow extra noise and so hide it. Start from the scatter about a
    # constant, which is too large, and come down.
    expected = rows.trials * rows.outcomes.sum() / rows.trials.sum()
    dispersion = max(float(((rows.outcomes - expected) ** 2 / expected).mean()), 1.0)
    surface, checks = fit(dispersion)
    for _ in range(REFITS):
        pearson, freedom = _pooled(rows, checks, dispersion)
        dispersion = max(pearson / freedom, 1.0)
        surface, checks = fit(dispersion)
    if _is_overdispersed(rows, checks, dispersion):
        return surface, checks, dispersion
    return *plain, 1.0


def _pooled(rows: Rows, checks: Checks, assumed: float) -> tuple[float, float]:
    """Pearson's statistic between and within settings, and its degrees of freedom."""
    within, freedom = rows.scatter
    return assumed * float(checks.pearson) + within, float(checks.freedom) + freedom


def _is_overdispersed(rows: Rows, checks: Checks, assumed: float) -> bool:
    pearson, freedom = _pooled(rows, checks, assumed)
    # Each term has variance 2 + 1/mean.
    each = 2 + (rows.scatter[1] + len(rows.trials)) / rows.outcomes.sum()
    return freedom > 3 and pearson - freedom > 3 * (each * freedom) ** 0.5
