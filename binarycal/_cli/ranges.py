"""The text after --control or --parameter."""

import argparse
import itertools
import re
from contextlib import suppress
from typing import Any

RANGE = "NAME[=LOW:HIGH[:log|:log+0|:integer]]"

_ENCLOSED = re.compile(r'"[^"]*"|[(\[][^()\[\]]*[)\]]')  # (0, 5] is one label
_EQUALS = re.compile(r"(?<=[^<>!])=")  # the = of <= belongs to a label
_ENDS = re.compile(r"[-+.\deE]+:[-+.\deE]+(:.*)?")


def named_range(text: str) -> tuple[str, tuple[Any, ...] | list[str] | float | None]:
    """A name, with a range, a list of levels, a fixed value or nothing."""
    masked = _ENCLOSED.sub(lambda found: "_" * len(found[0]), text)
    signs = [found.start() for found in _EQUALS.finditer(masked)]
    if signs and "," in masked[signs[0] :]:
        commas = [i for i in range(signs[0], len(text)) if masked[i] == ","]
        cuts = itertools.pairwise([signs[0], *commas, len(text)])
        return text[: signs[0]], _levels(text, [text[a + 1 : b].strip() for a, b in cuts])
    name, _, ends = text.rpartition("=")
    if not name or (len(name) not in signs and not _ENDS.fullmatch(ends)):
        return text, None
    if ":" not in ends:
        with suppress(ValueError):
            return name, float(ends)
        if not ends[:1].isdigit():
            return text, None
    try:
        low, high, *scale = ends.split(":")
        return name, (float(low), float(high), *scale)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not {RANGE}, such as dose=0.5:4") from None


def _levels(text: str, labels: list[str]) -> list[str]:
    if "" in labels:
        raise argparse.ArgumentTypeError(f"{text!r} has an empty level. Take out the spare comma")
    # 0,5:4 is a range with a decimal comma, while 8:00,12:00 are levels.
    if any(map(_ENDS.fullmatch, labels)) and not all(":" in label for label in labels):
        raise argparse.ArgumentTypeError(
            f"{text!r} is not {RANGE}, such as dose=0.5:4. If these are levels, put each that has "
            "a colon in double quotes"
        )
    return [label[1:-1] if re.fullmatch('"[^"]+"', label) else label for label in labels]
