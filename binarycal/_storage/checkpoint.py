"""A study's finished chunks on disk, one archive each, beside the settings that made them."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from binarycal._errors import InputError
from binarycal._storage.archive import read_archive, write_archive
from binarycal._storage.writing import check_writable
from binarycal._tables.files import PathLike
from binarycal._text import listed, printable


class Checkpoint:
    def __init__(self, folder: PathLike, settings: dict[str, Any]) -> None:
        self.folder = Path(folder).expanduser()
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"Cannot keep a checkpoint in {printable(folder)}: {error.strerror}. Name a folder."
            ) from None
        path, settings = (
            check_writable(self.folder / "settings.bcal"),
            json.loads(json.dumps(settings)),
        )
        if not path.exists():
            if any(self.folder.glob("chunk-*.bcal")):
                raise InputError(
                    f"{printable(folder)} has chunks but no settings. Use a new folder."
                )
            write_archive(path, "study", settings, {})
        stored, _ = read_archive(path, "study")
        if changed := [name for name in settings if stored.get(name) != settings[name]]:
            raise InputError(
                f"{printable(folder)} holds a study with other settings ({listed(changed)}). "
                "Resume it with the same ones, or use a new folder."
            )

    def read(self, name: str) -> np.ndarray | None:
        """None if the chunk is still to do; a damaged one is simply done again."""
        try:
            return read_archive(self.folder / f"chunk-{name}.bcal", "chunk")[1]["figures"]
        except InputError:
            return None

    def write(self, name: str, figures: np.ndarray) -> None:
        write_archive(self.folder / f"chunk-{name}.bcal", "chunk", {}, {"figures": figures})
