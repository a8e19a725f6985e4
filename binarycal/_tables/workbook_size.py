"""Measuring a workbook before it is loaded.

The loader fills in the whole rectangle between a sheet's values and copies a shared string into
every cell that uses it, so a file of a few kilobytes can ask for more memory than there is.
"""

import zipfile
from functools import cache
from typing import BinaryIO
from xml.parsers import expat

from binarycal._errors import InputError
from binarycal._limits import MAX_WORKBOOK_BYTES, MAX_WORKBOOK_CELLS, check_size

_CURE = "Save the table alone as CSV or Parquet."


def check_workbook(file: BinaryIO, origin: str) -> bool:
    """Refuse one that is too large. The result is whether a formula lacks its value."""
    with zipfile.ZipFile(file) as archive:
        members = archive.infolist()
        _check_unpacked(origin, sum(member.file_size for member in members))
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError(f"{origin} is a zip file but not an xlsx workbook. {_CURE}")
        strings: list[int] = []
        unsaved = False
        # The shared strings go first, as the sheets refer to them.
        for member in sorted(members, key=lambda m: "sharedstrings" not in m.filename.lower()):
            if member.filename.lower().endswith(".xml"):
                with archive.open(member) as part:
                    (survey := _Survey(origin, strings)).parser.ParseFile(part)
                unsaved |= survey.bare_formulas > 0
    return unsaved


def _check_unpacked(origin: str, size: int) -> None:
    check_size(f"{origin}, unpacked,", size, MAX_WORKBOOK_BYTES, "bytes", _CURE)


@cache
def _column_number(letters: str) -> int:
    return sum((ord(letter) - 64) * 26**place for place, letter in enumerate(letters.upper()[::-1]))


class _Survey:
    """Follows one XML part as it streams by, and stops at the first sign of excess."""

    def __init__(self, origin: str, strings: list[int]) -> None:
        self.origin = origin
        self.strings = strings  # the length of each shared string
        self.row = self.column = self.height = self.width = self.text = 0
        self.shared = self.textual = self.formula = False
        self.bare_formulas = 0
        self.parser = expat.ParserCreate()
        self.parser.buffer_text = True
        self.parser.StartElementHandler = self.start

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        tag = tag.rpartition(":")[2]
        if tag == "c":
            self.enter_cell(attributes.get("r", ""))
            self.shared = attributes.get("t") == "s"
            self.textual, self.formula = attributes.get("t") == "str", False
            self.parser.CharacterDataHandler = None
        elif tag == "f" and not self.textual:  # one that gives text may give an empty one
            self.formula, self.bare_formulas = True, self.bare_formulas + 1
        elif tag in ("v", "is"):  # a cell that is only formatted takes no room
            self.extend()
            self.parser.CharacterDataHandler = self.use_string if self.shared else None
            if self.formula:
                self.parser.CharacterDataHandler = self.store_value
        elif tag == "row":
            self.row, self.column = int(attributes.get("r", self.row + 1)), 0
        elif tag == "sst":
            self.check_cells(int(attributes.get("uniqueCount", 0)))
        elif tag == "si":
            self.strings.append(0)
            self.check_cells(len(self.strings))
            self.parser.CharacterDataHandler = self.define_string

    def enter_cell(self, reference: str) -> None:
        letters = reference.rstrip("0123456789")
        self.column = _column_number(letters[:8]) if letters else self.column + 1
        self.row = int(reference[len(letters) :] or self.row)

    def extend(self) -> None:
        self.height, self.width = max(self.height, self.row), max(self.width, self.column)
        if self.height * self.width > MAX_WORKBOOK_CELLS:
            self.check_cells(self.height * self.width)

    def check_cells(self, cells: int) -> None:
        cure = "Delete any stray value far from the table, or save the table as CSV or Parquet."
        check_size(f"A sheet of {self.origin}", cells, MAX_WORKBOOK_CELLS, "cells", cure)

    def store_value(self, _: str) -> None:
        self.formula, self.bare_formulas = False, self.bare_formulas - self.formula

    def define_string(self, text: str) -> None:
        self.strings[-1] += len(text)

    def use_string(self, index: str) -> None:
        if index.strip():
            self.text += self.strings[int(index)]
            _check_unpacked(self.origin, self.text)
