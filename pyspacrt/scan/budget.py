"""The memory budget."""

import re

from pyspacrt._checks import InputError

DEFAULT_MEMORY = "4G"
_INTERPRETER = 400 << 20
"""Python with its libraries and compiled kernels."""


def parse_memory(memory: str | int) -> int:
    found = re.fullmatch(r"(\d+\.?\d*)\s*(?:([kmgt])i?)?b?", str(memory).strip().lower())
    if not found:
        raise InputError(f"memory must be a size such as '4G' or '800M'; got {memory!r}.")
    return int(float(found[1]) * 1024 ** " kmgt".index(found[2] or " "))


def spare_memory(memory: str | int, needed: int, what: str) -> int:
    """What is left for work in hand. Refuses a budget that cannot hold the fixed costs."""
    spare = parse_memory(memory) - _INTERPRETER - needed
    if spare < 32 << 20:
        least = (_INTERPRETER + needed >> 20) + 33
        raise InputError(
            f"A memory budget of {memory} is too small for {what}; raise it to {least}M or more."
        )
    return spare
