"""Users' text in messages, where it must stay text."""

import unicodedata
from collections.abc import Iterable, Sequence

from binarycal._errors import InputError


def printable(text: object) -> str:
    """`text` with control characters, line breaks and direction marks spelt as escapes."""
    return "".join(
        char if char.isprintable() or unicodedata.category(char) == "Zs" else ascii(char)[1:-1]
        for char in str(text)
    )


def quoted(text: object) -> str:
    """A user's text for a message: in quotes, harmless to a terminal, and not too long."""
    text = str(text)
    return f"'{printable(text[:60])}{'...' if len(text) > 60 else ''}'"


def listed(texts: Iterable[object], most: int = 12) -> str:
    texts = list(texts)
    rest = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(map(quoted, texts[:most])) + rest


def option(name: str, value: str = "...") -> str:
    """An option, spelt for both Python and the shell."""
    flag = "--" + name.replace("_", "-")
    return f"{name}={value} ({flag})"


def check_choice(name: str, value: object, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"Unknown {name} {quoted(value)}. Choose one of {listed(choices, 20)}.")


def cause_of(error: Exception) -> str:
    return f"{type(error).__name__}: {printable(str(error).strip().partition(chr(10))[0][:300])}"
