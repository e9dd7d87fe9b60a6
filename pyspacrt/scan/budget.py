"""The memory budget."""

import re
from typing import NamedTuple

from pyspacrt._checks import InputError

_USUAL = 4 << 30
_INTERPRETER = 400 << 20
"""Python with its libraries and compiled kernels."""
BYTES_A_HELPER = 220 << 20
"""A helper process's interpreter, with its libraries and kernels."""
_LEAST_SPARE = 32 << 20


class Allowance(NamedTuple):
    threads: int
    spare: int
    """Bytes left for work in hand."""


def parse_memory(memory: str | int | None) -> int:
    if memory is None:
        return _USUAL
    found = re.fullmatch(r"(\d+\.?\d*)\s*(?:([kmgt])i?)?b?", str(memory).strip().lower())
    if not found:
        raise InputError(f"memory must be a size such as '4G' or '800M'; got {memory!r}.")
    return int(float(found[1]) * 1024 ** " kmgt".index(found[2] or " "))


def allowance(memory: str | int | None, fixed: int, per_thread: int, threads: int, what: str) -> Allowance:
    """Fewer threads are used if the budget asks. With no budget given, the run takes 4 GB, or more if it must."""
    room = parse_memory(memory) - _INTERPRETER - fixed
    if memory is None:
        return Allowance(threads, max(room - threads * per_thread, _USUAL // 4))
    threads = min(threads, (room - _LEAST_SPARE) // max(per_thread, 1))
    if threads < 1:
        least = (_INTERPRETER + fixed + per_thread + _LEAST_SPARE >> 20) + 1
        raise InputError(f"A memory budget of {memory} is too small for {what}; raise it to {least}M or more.")
    return Allowance(threads, room - threads * per_thread)
