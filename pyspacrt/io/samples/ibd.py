"""Pairwise sharing by descent, as GRAB, KING and PLINK write it."""

from typing import NamedTuple

import numpy as np

from pyspacrt._checks import InputError
from pyspacrt._types import TableSource
from pyspacrt.io.tables.frames import open_table


class Sharing(NamedTuple):
    first: np.ndarray
    second: np.ndarray
    both: np.ndarray
    """The chance that the pair shares both alleles."""


def read_ibd(source: TableSource) -> Sharing:
    names = ("ID1", "IID1"), ("ID2", "IID2"), ("pa", "IBD2Seg", "Z2", "k2")
    table = open_table(source, [name for spellings in names for name in spellings], "ibd")
    first, second, both = (table.column(*spellings) for spellings in names)
    frame = table.read([first, second], [both])
    # An estimate from few markers strays well past 0 and 1. Percentages stray further.
    if frame[both].dtype.kind not in "iuf" or not frame[both].between(-1, 3).all():
        raise InputError(f"In {table.path}, {both!r} must be the chance of sharing two alleles, from 0 to 1.")
    return Sharing(frame[first].to_numpy(), frame[second].to_numpy(), frame[both].to_numpy(dtype=float).clip(0, 1))
