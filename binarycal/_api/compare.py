"""`compare`: which of several simulators is nearest to the same observations."""

import functools
from collections.abc import Mapping

import pandas as pd

from binarycal._answers.rivals import ranking, read_rivals
from binarycal._api.answers import Origin, as_answer
from binarycal._api.calibration import Calibration
from binarycal._display.plots.rivals import rival_curves
from binarycal._display.sections import ranking_section


def compare(fits: Mapping[str, Calibration]) -> pd.DataFrame:
    """Rank simulators that were calibrated to the same observations, by their L2 distance.

    They share the noise of those observations, so a difference is known far better than either
    distance. There is no penalty for parameters. `plot.comparison(fits)` draws the rivals.

    Args:
        fits: from a name to the result of `calibrate` or `load`; two or more.

    Returns:
        A frame with a row for each name, best first: `l2_distance`, the `excess` of its square over
        the best one's, `excess_sd`, and `ruled_out` if the excess is over 1.96 of those.

    Raises:
        InputError: the fits differ in their observations, clusters or measure.

    Examples:
        >>> wild = bc.example("putting", parameters={"sigma": (2, 3)})
        >>> bc.compare({"wild": wild, "free": bc.example("putting")}).ruled_out.to_dict()
        {'free': False, 'wild': True}
    """
    rivals = read_rivals(fits)
    table, caveats = ranking(rivals)
    section = ranking_section(table, caveats, functools.partial(rival_curves, rivals))
    return as_answer(table, Origin(section, [rival.fitted for rival in rivals]), depth=3)
