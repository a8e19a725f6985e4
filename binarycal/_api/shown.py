"""What every result does alike: it prints, warns, spares its inputs and goes to ArviZ."""

import abc
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from binarycal._display.report import section_html
from binarycal._display.summary import Section, with_heading
from binarycal._errors import InputError
from binarycal._storage.files import check_writable
from binarycal._tables.sources import paths_in
from binarycal._tables.table import PathLike


class Shown(abc.ABC):
    _record: Any

    def __init__(self, inputs: Iterable[object], loaded_from: PathLike | None) -> None:
        self._sources, self._loaded_from = paths_in(inputs), paths_in([loaded_from])

    @property
    @abc.abstractmethod
    def _summary_(self) -> Section: ...

    def __repr__(self) -> str:
        return with_heading(self._summary_)

    def _repr_html_(self) -> str:
        return section_html(self._summary_, headed=True)

    @property
    def warnings(self) -> list[dict[str, str]]:
        """Each with a `code`, which is stable, and a `message` in plain words."""
        return [warning.shown() for warning in self._record.warnings]

    def _to_save(self, path: PathLike) -> Path:
        """It may replace the file that the result came from, which a report may not."""
        return check_writable(path, self._sources)

    def _to_report(self, path: PathLike) -> Path:
        return check_writable(path, [*self._sources, *self._loaded_from])


def as_inference_data(
    draws: list[tuple[str, Any]], figures: dict[str, Any], groups: Sequence[Any] = ()
) -> Any:
    """Each array is by chain and draw, and then perhaps by the `groups`."""
    try:
        import arviz
    except ImportError:
        raise InputError("This needs ArviZ: install binarycal's `arviz` extra.") from None
    old, taken = arviz.__version__.startswith("0."), ["chain", "draw", *["group"] * bool(groups)]
    # ArviZ 1 keeps variables in a tree, whose paths a slash would split.
    names = [name if old else name.replace("/", "∕") for name, _ in draws]
    for index, name in enumerate(names):
        while name in taken + names[:index] + names[index + 1 :]:
            names[index] = name = f"{name}_"
    posterior = {name: values for name, (_, values) in zip(names, draws, strict=True)}
    parts: Any = {"posterior": posterior, "sample_stats": figures}
    axes: Any = {
        "dims": {name: ["group"] for name, values in posterior.items() if values.ndim > 2},
        "coords": {"group": [*groups]} if groups else None,
    }
    return arviz.from_dict(**parts, **axes) if old else arviz.from_dict(parts, **axes)
