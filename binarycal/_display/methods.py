"""What a report tells a reader who has no manual: the question, the method, and its sources."""

from collections.abc import Iterator

from binarycal._fitting.groups import GroupRecord
from binarycal._fitting.record import Record
from binarycal._text import listed, quoted

_INFERENCE = {
    "bayes": "The intervals are those of a general-Bayes posterior (Bissiri et al. 2016). Its loss "
    "is near the deviance while the simulator fits, and becomes the L2 distance as a misfit shows. "
    "That posterior is binarycal's own, and its coverage is measured by simulation, not proved.",
    "likelihood": "The simulator was taken to be right, and the intervals are those of the "
    "posterior under the likelihood of the observations.",
    "paper": "The estimator is that of Sung et al.: kernel logistic regression for the data, tuned "
    "by cross-validation, and an asymptotic interval that leaves out any emulator's error.",
}
_REFERENCES = {
    "Sung": "Sung, Hung, Rittase, Zhu and Wu. Calibration for Computer Experiments with Binary "
    "Responses and Application to Cell Adhesion Study. arXiv:1806.01453.",
    "Bissiri": "Bissiri, Holmes and Walker (2016). A general framework for updating belief "
    "distributions. Journal of the Royal Statistical Society B 78.",
    "Kennedy": "Kennedy and O'Hagan (2001). Bayesian calibration of computer models. Journal of "
    "the Royal Statistical Society B 63.",
    "Hoffman": "Hoffman and Gelman (2014). The No-U-Turn sampler. Journal of Machine Learning "
    "Research 15.",
}


def question(record: Record | GroupRecord) -> str:
    settings = record.settings
    unknown = [name for name, stated in settings.parameters.items() if isinstance(stated, list)]
    many = len(unknown) > 1
    across = f" as {listed(settings.controls)} {'vary' if len(settings.controls) > 1 else 'varies'}"
    each = f", for each {quoted(record.group)}" if isinstance(record, GroupRecord) else ""
    return (
        f"A simulator gives the {settings.outcome_family.quantity} of {listed(settings.outcomes)}"
        f"{across * bool(settings.controls)}. Which value{'s' * many} of its unknown "
        f"{listed(unknown)} bring{'s' * (not many)} it nearest to what was observed{each}? "
        "The observations are called the physical data, and the inputs that are known in each of "
        "them its controls."
    )


def method(record: Record | GroupRecord) -> str:
    return " ".join(_sentences(record))


def references(record: Record | GroupRecord) -> list[str]:
    return [entry for author, entry in _REFERENCES.items() if author in method(record)]


def _sentences(record: Record | GroupRecord) -> Iterator[str]:
    settings = record.settings
    over = (
        "evenly over the controls' ranges" if settings.measure == "uniform" else "over the trials"
    )
    yield (
        f"The simulator was calibrated with binarycal {record.versions['binarycal']}, which builds "
        "on L2 calibration (Sung et al.). The L2 distance is the root mean square gap between the "
        f"real and the simulated {settings.outcome_family.quantity}, taken {over}. Its minimum is "
        "defined even if no parameter value makes the simulator right."
    )
    yield _INFERENCE[record.method]
    if settings.cumulative or settings.outcome_family.is_exclusive:
        yield "Rows that count the same individuals were not taken as independent."
    if settings.cluster:
        yield f"The intervals allow for any dependence within one {quoted(settings.cluster)}."
    if isinstance(record, GroupRecord):
        yield (
            "Each group's parameters are normal around a centre, on their own scales, and stop "
            "at the ends of their ranges. The priors above are those of the centres. "
            "The SD between groups has a half-normal prior, whose scale is a quarter of the range. "
            "The posterior was sampled by NUTS (Hoffman and Gelman 2014). "
            "The error of any emulator is common to all groups."
        )
        return
    if emulator := record.hyperparameters.get("emulator"):
        kind = (
            "an ensemble of neural networks" if emulator.kind == "network" else "a Gaussian process"
        )
        carried = ", whose error the intervals carry" * record.has_posterior
        yield f"The simulator's runs were emulated by {kind}{carried}."
    elif record.function and record.function.reason:
        yield f"The simulator was interpolated from {record.function.calls:,} evaluations."
    else:
        yield "The simulator was evaluated exactly."
    yield (
        "Reality is predicted as the calibrated simulator plus a Gaussian-process discrepancy "
        "(Kennedy and O'Hagan 2001), whose size and length are weighed by the data."
    )
