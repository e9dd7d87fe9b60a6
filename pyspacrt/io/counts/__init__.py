"""Single-cell count matrices. `matrix` is what each format is read into, and `formats` chooses the reader."""

from pyspacrt.io.counts.matrix import GENE, GUIDE

__all__ = ["GENE", "GUIDE"]
