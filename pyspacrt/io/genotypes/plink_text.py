"""PLINK's lists of samples (.fam, .psam) and of variants (.bim, .pvar, .pvar.zst).

Only byte offsets into a variant file are held, so memory does not grow with the number of variants.
"""

import codecs
import re
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pyspacrt._checks import InputError
from pyspacrt.io.text import open_bytes, read_text, require_streamable
from pyspacrt.io.variant_names import Variant

STEP = 256
_BIM_COLUMNS = {6: (0, 3, 4, 5, 1), 5: (0, 2, 3, 4, 1)}
"""Of the chromosome, position, effect allele, other allele and ID. The genetic distance may be left out."""


class Samples(NamedTuple):
    ids: list[str]
    families: list[str] | None
    is_male: np.ndarray


def read_samples(path: Path) -> Samples:
    """A .psam, whose header begins with #FID or #IID and may follow comments; or a .fam, which has none."""
    header_marks, fam_columns = ("#FID", "#IID"), ["FID", "IID", "PAT", "MAT", "SEX"]
    lines = [line for line in read_text(path).split("\n") if line.strip()]
    is_content = (line[0] != "#" or line.startswith(header_marks) for line in lines)
    first_line = next((number for number, found in enumerate(is_content) if found), 0)
    lines = lines[first_line:] or [""]
    has_header = lines[0].startswith(header_marks)
    width = len(lines[0].split())
    # One split of the whole text is much faster than one for each line. A column is then every width-th cell.
    cells = " ".join(lines).split()
    has_samples = len(lines) > 1 if has_header else width >= len(fam_columns)
    if len(cells) != width * len(lines) or not has_samples:
        raise InputError(f"{path} is empty, or its lines differ in their fields; it is truncated or damaged.")
    names = lines[0][1:].split() if has_header else fam_columns
    if "IID" not in names:
        raise InputError(f"{path} has no column IID; rewrite it with plink2 --make-just-psam.")

    def column(name: str) -> list[str] | None:
        return cells[width * has_header + names.index(name) :: width] if name in names else None

    ids = column("IID") or []
    sexes = column("SEX") or [""] * len(ids)
    return Samples(ids, column("FID"), np.array([sex in ("1", "M", "m") for sex in sexes]))


@dataclass(frozen=True)
class VariantLines:
    """A stretch of a variant file: its bytes' span or, since .zst cannot seek, a deflated copy."""

    path: Path
    span: tuple[int, int]
    deflated: list[bytes]
    columns: tuple[int, ...]

    def variants(self) -> list[Variant]:
        """A multi-allelic variant has all its effect alleles, with commas between."""
        with open(self.path, "rb") as stream:
            stream.seek(self.span[0])
            data = b"".join(map(zlib.decompress, self.deflated)) or stream.read(self.span[1] - self.span[0])
        # Only ASCII's spaces count, as when the lines were checked.
        fields = r"^(?!#)[^\S\n]*" + r"[^\S\n]+".join([r"(\S+)"] * (1 + max(self.columns)))
        lines = re.findall(fields, data.decode("utf-8", "replace"), re.ASCII | re.MULTILINE)
        chromosomes, positions, *names = (map(itemgetter(k), lines) for k in self.columns)
        rows = zip(chromosomes, map(int, positions), *names, [""] * len(lines), strict=True)
        return list(map(partial(tuple.__new__, Variant), rows))


def _is_position(field: bytes) -> bool:
    return len(field) <= 15 and field.removeprefix(b"-").isdigit()


class VariantFile:
    """`extra_alleles` lists the multi-allelic variants and their numbers of further alleles, in turn."""

    def __init__(self, path: Path, may_be_multiallelic: bool) -> None:
        """One pass checks every line, and notes where each STEP-th variant starts, so that a block can seek to it."""
        self.path = path
        self.count = 0
        self._columns = tuple[int, ...]()
        self._offsets: list[int] = []
        self._deflated: list[bytes] = []
        extra_alleles: list[int] = []
        offset = 0
        for line in self._lines():
            text = line.removeprefix(codecs.BOM_UTF8) if offset == 0 else line
            offset += len(line)
            fields = text.split(None, 6)  # The fields that are needed are among the first six.
            if text.startswith(b"#CHROM"):
                self._columns = self._named_columns(text.decode("utf-8", "replace").split())
            elif fields and text[:1] != b"#":
                # Without a header, it has a .bim's columns.
                self._columns = self._columns or _BIM_COLUMNS[5 if len(fields) == 5 else 6]
                position_column, alt_column = self._columns[1:3]
                if len(fields) <= max(self._columns) or not _is_position(fields[position_column]):
                    raise InputError(
                        f"{path}: variant {self.count + 1} has too few fields or no position; "
                        "the file is truncated or damaged."
                    )
                if self.count % STEP == 0:
                    self._offsets.append(offset - len(text))
                if may_be_multiallelic and (commas := fields[alt_column].count(b",")):
                    extra_alleles += self.count, commas
                self.count += 1
        if self.count == 0:
            raise InputError(f"{path} lists no variants.")
        self.steps = len(self._offsets)
        self._offsets.append(offset)
        self.extra_alleles = np.array(extra_alleles, dtype=np.int64)

    def _named_columns(self, names: list[str]) -> tuple[int, ...]:
        needed = ("#CHROM", "POS", "ALT", "REF", "ID")
        if absent := [name for name in needed if name not in names]:
            raise InputError(f"{self.path} has no column {absent[0]}; rewrite it with plink2 --make-pgen.")
        return tuple(map(names.index, needed))

    def _lines(self) -> Iterator[bytes]:
        if self.path.suffix == ".zst":
            yield from self._unpacked_lines()
            return
        require_streamable(self.path)
        with open(self.path, "rb") as stream:
            yield from stream

    def _unpacked_lines(self) -> Iterator[bytes]:
        held: list[bytes] = []
        with open_bytes(self.path) as stream:
            for line in stream:
                yield line
                held += [b" ".join(line.split(None, 6)[:6]) + b"\n"] if line.strip() and line[:1] != b"#" else []
                if len(held) == STEP:
                    self._deflated.append(zlib.compress(b"".join(held), 1))
                    held = []
        self._deflated.append(zlib.compress(b"".join(held), 1))

    def lines(self, first: int, last: int) -> VariantLines:
        """From one step of STEP variants up to another."""
        span = self._offsets[first], self._offsets[min(last, self.steps)]
        return VariantLines(self.path, span, self._deflated[first:last], self._columns)
