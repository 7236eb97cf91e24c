"""Host Link, as programming software would speak it."""

import functools
import operator


def frame(text: str, is_last: bool = True) -> bytes:
    return f"{text}{functools.reduce(operator.xor, text.encode()):02X}{'*' if is_last else ''}\r".encode()
