"""The seed that each run of a program is given."""

import hashlib

PRIME = 2**31 - 1
POWER = 65537  # shares no factor with PRIME - 1, so raising to it permutes 1 to PRIME - 1
STREAM_LENGTH = 2**28


def program_seed(key: tuple[int, ...], number: int) -> int:
    """From 1 to 2³¹ − 2. The last of `key` is a stream, from 0 to 6: no two runs of any share one.

    The rest of `key` picks where counting starts. The count is scrambled, because simple
    generators make alike numbers from neighbouring seeds. Many read 0 as "use the clock".
    """
    *origin, stream = key
    digest = hashlib.sha256(",".join(map(str, origin)).encode()).digest()
    count = int.from_bytes(digest[:8]) + stream * STREAM_LENGTH + number
    return pow(count % (PRIME - 1) + 1, POWER, PRIME)
