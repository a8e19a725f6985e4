"""`Groups`, the result of `calibrate_groups`."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from binarycal._api.shown import Shown, as_inference_data
from binarycal._display.report import write_group_report
from binarycal._display.summary import Section, groups_section
from binarycal._fitting.groups import GroupRecord, GroupResult
from binarycal._storage import results
from binarycal._tables.table import PathLike
from binarycal.core.groups import Chain


class Groups(GroupResult, Shown):
    """What `calibrate_groups` returns, and `load` for its files. Numbers are in the user's units.

    They alone make one: its arguments `record`, `chains`, `inputs` and `loaded_from` are internal.
    """

    _record: GroupRecord

    def __init__(
        self,
        record: GroupRecord,
        chains: Chain,
        inputs: Iterable[object] = (),
        loaded_from: PathLike | None = None,
    ) -> None:
        super().__init__(record, chains)
        self._record, self._chains = record, chains
        Shown.__init__(self, inputs, loaded_from)

    @property
    def _summary_(self) -> Section:
        return groups_section(self._record)

    def to_dict(self) -> dict[str, Any]:
        """All the figures, as strict JSON."""
        return dataclasses.asdict(self._record) | {"warnings": self.warnings}

    def population(self) -> pd.DataFrame:
        """A frame by parameter, with the `estimate`, `sd`, `lower` and `upper` of its centre.

        `spread`, `spread_lower` and `spread_upper` are for the SD between groups. That is of the
        logarithm where the parameter has a log scale, and 0 where it is shared.
        """
        table = pd.DataFrame.from_dict(self.to_dict()["population"], orient="index")
        return table.drop(columns="determined").rename_axis("parameter")

    def members(self) -> pd.DataFrame:
        """A frame by `group` and `parameter`, with each `estimate`, `sd`, `lower` and `upper`."""
        rows = [
            {"group": each.label, "parameter": name} | vars(figures)
            for each in self._record.members
            for name, figures in each.parameters.items()
        ]
        return pd.DataFrame(rows).set_index(["group", "parameter"])

    def to_arviz(self) -> Any:
        """The draws, by chain, as ArviZ's inference data.

        A parameter `p` has its members as `p`, along the dimension `group`; its `p_centre`; and
        its `p_spread`. A shared one has only `p`.
        """
        record, chains, draws = self._record, self._chains, list[tuple[str, Any]]()
        for index, name in enumerate(record.population):
            centre, spread, members = (np.asarray(part)[..., index] for part in chains[:3])
            own = [(name, members), (f"{name}_centre", centre), (f"{name}_spread", spread)]
            draws += [(name, centre)] if name in record.shared else own
        figures = {"lp": chains.log_density, "diverging": chains.diverged}
        return as_inference_data(draws, figures, [each.label for each in record.members])

    def save(self, path: PathLike) -> None:
        """Write the figures and the draws to `path`, for `load`."""
        results.save_groups(self._to_save(path), self.to_dict(), self._chains)

    def report(self, path: PathLike) -> None:
        """Write one self-contained HTML page to `path`, with the population and its members."""
        write_group_report(self, self._to_report(path))
