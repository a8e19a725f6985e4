"""Column names: finding the ones that were asked for, and showing them in messages."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence

from binarycal._errors import InputError
from binarycal._tables.csv_output import unguarded
from binarycal._text import listed, quoted


def folded(name: str) -> str:
    """`name` without its case, accents, invisible marks and style of spacing."""
    name = unguarded(name.strip())
    if not name.isascii():
        letters = unicodedata.normalize("NFKD", name)
        name = "".join(char for char in letters if unicodedata.category(char) not in ("Mn", "Cf"))
    return re.sub(r"[\s_.]+", " ", name.casefold()).strip()


def is_run_number(name: str) -> bool:
    """As NetLogo, Mesa and their like call it."""
    return re.fullmatch(r"\[?run ?(number|id|no)?\]?", folded(name)) is not None


def is_seed(name: str) -> bool:
    """The seed of a run's random numbers. "Seeds" are more likely to have been sown."""
    pattern = r"\[?((random|rand|rng|run|sim)[ -]?)?seed( ?(number|no|id|value))?\]?|random state"
    return re.fullmatch(pattern, folded(name)) is not None


def locate(wanted: Sequence[str], header: Sequence[str], origin: str) -> dict[str, int]:
    """The position of each wanted name that the header has.

    Closer spellings are served first and a column serves one name, so `T` and `t` stay apart.
    """
    found: dict[str, int] = {}
    for spelling in (str, _trimmed, folded):
        free = {i: spelling(name) for i, name in enumerate(header) if i not in found.values()}
        for name in [name for name in wanted if name not in found]:
            key = spelling(name)
            matches = [i for i in free if free[i] == key and i not in found.values()]
            if len(matches) > 1:
                raise InputError(
                    f"{origin} has {len(matches)} columns that could be {quoted(name)}: "
                    f"{listed(header[i] for i in matches)}. Rename all but one."
                )
            if matches:
                found[name] = matches[0]
    return found


def nearest(name: str, candidates: Iterable[str], cutoff: float = 0.5) -> str | None:
    spellings = {folded(candidate)[:200]: candidate for candidate in candidates}
    close = difflib.get_close_matches(folded(name), spellings, n=1, cutoff=cutoff)
    if len(name) > 2:  # a name with a unit or a prefix: "tries (per golfer)"
        close += [key for key in spellings if folded(name) in re.split(r"\W+", key)]
    return spellings[close[0]] if close else None


def suggestion(name: str, candidates: Iterable[str]) -> str:
    """A sentence to append to a message, or nothing if no candidate is near."""
    close = nearest(name, candidates)
    return f" Did you mean {quoted(close)}?" if close else ""


def _trimmed(name: str) -> str:
    return unicodedata.normalize("NFC", name.strip())
