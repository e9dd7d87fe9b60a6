"""scores.npz: what a meta-analysis needs of a cohort's sets. docs/outputs.md describes the format.

It is a NumPy archive without compression, so that one set can be read without the others. Each array has the records
of all sets end to end, and `sets` says where each one's are. Texts and distributions stand as codes into the lists of
the `header`. Each block of a run stores the same arrays with codes of its own, and `write_score_file` joins those.
"""

import json
import shutil
import struct
import tempfile
import zipfile
from collections.abc import Hashable, Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from pyspacrt._checks import InputError
from pyspacrt.io.results.files import atomic
from pyspacrt.io.text import blaming

SCORES = "scores.npz"
FORMAT_VERSION = 1
VARIANT = np.dtype(
    [
        ("key", "<u8"),
        ("is_second_allele", "?"),
        ("annotation", "<u4"),
        ("domain", "<u4"),
        ("weight", "<f8"),
        ("frequency", "<f8"),
        ("copies", "<f8"),
        ("alleles", "<u4"),
        ("carriers", "<u4"),
        ("case_carriers", "<u4"),
        ("score", "<f8"),
        ("variance", "<f8"),
        ("mean", "<f8"),
    ]
)
PAIR = np.dtype([("first", "<u4"), ("second", "<u4"), ("product", "<f4")])
TERM = np.dtype([("variant", "<u4"), ("shape", "<u4"), ("length", "<f4"), ("share", "<f4"), ("load", "<f4")])
_RECORDS = {"variants": VARIANT, "pairs": PAIR, "terms": TERM, "names": np.dtype(np.uint8)}
SET = np.dtype(
    [("set", "<u4"), ("trait", "<u4"), ("chromosome", "<u4"), ("position", "<i8")]
    + [(f"{edge}_{name}", "<i8") for name in _RECORDS for edge in ("first", "n")]
)
_CODED = {
    "sets": {"set": "sets", "trait": "traits", "chromosome": "labels"},
    "variants": {"annotation": "labels", "domain": "labels"},
    "terms": {"shape": "shapes"},
}
"""For each array, its fields that hold codes, and the header's list that they point into."""
_LISTS = ("sets", "traits", "labels", "shapes")
_LOCAL_HEADER = struct.Struct("<26xHH")
"""Of a member of a zip file. It ends with the lengths of the two fields that come before the data."""


class SetScores(NamedTuple):
    """One set's records, for one trait."""

    variants: np.ndarray
    pairs: np.ndarray
    terms: np.ndarray
    names: np.ndarray
    """UTF-8, with a line for each variant: its name, a tab, and the text whose hash is its key."""


class TraitFacts(NamedTuple):
    name: str
    n: int
    is_binary: bool
    is_linear: bool
    """Whether an effect is a least-squares slope. Otherwise it is the logarithm of a ratio."""


class Codes:
    """The header's lists, as they are filled."""

    def __init__(self) -> None:
        self._lists: dict[str, dict[Hashable, int]] = {name: {} for name in _LISTS}

    def of(self, name: str, value: Hashable) -> int:
        known = self._lists[name]
        return known.setdefault(value, len(known))

    def header(self, **facts: object) -> np.ndarray:
        lists = {name: list(known) for name, known in self._lists.items()}
        return np.frombuffer(json.dumps({"format_version": FORMAT_VERSION, **facts, **lists}).encode(), np.uint8)


class BlockOfScores:
    """Gathers the sets of one block of a run."""

    def __init__(self) -> None:
        self.codes = Codes()
        self.residual_sds: dict[str, float] = {}
        """By trait. In a linear model, it shows the trait's unit."""
        self._sets: list[tuple] = []
        self._scores: list[SetScores] = []

    def add(self, name: str, trait: TraitFacts, chromosome: str, position: int, scores: SetScores) -> None:
        """The `scores` must have their codes from this block's."""
        codes = self.codes
        place = (codes.of("sets", name), codes.of("traits", trait), codes.of("labels", chromosome), position)
        spans = [number for records in scores for number in (0, records.size)]
        self._sets.append((*place, *spans))
        self._scores.append(scores)

    def arrays(self) -> dict[str, np.ndarray]:
        arrays = {"header": self.codes.header(residual_sds=self.residual_sds), "sets": np.array(self._sets, SET)}
        for name, dtype in _RECORDS.items():
            arrays[name] = np.concatenate([np.empty(0, dtype), *(getattr(scores, name) for scores in self._scores)])
        return arrays


def write_score_file(path: Path, blocks: Iterable[dict[str, np.ndarray]], scratch: Path, **facts: object) -> None:
    """Join the blocks' arrays, one block at a time. `facts` go into the header, and `scratch` is a folder."""
    codes = Codes()
    sets = []
    residual_sds: dict[str, float] = {}
    with ExitStack() as held:
        spools = {name: held.enter_context(tempfile.TemporaryFile(dir=scratch)) for name in _RECORDS}
        for block in blocks:
            header = json.loads(block["header"].tobytes())
            residual_sds = header["residual_sds"] | residual_sds
            _recode(block, header, codes)
            sets.append(block["sets"])
            for name, spool in spools.items():
                spool.write(block[name].tobytes())
        every_set = np.concatenate(sets)
        for name in _RECORDS:
            every_set[f"first_{name}"] = np.cumsum(every_set[f"n_{name}"]) - every_set[f"n_{name}"]

        archive = held.enter_context(zipfile.ZipFile(held.enter_context(atomic(path)), "w"))
        for name, array in {"header": codes.header(**facts, residual_sds=residual_sds), "sets": every_set}.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array)
        for name, spool in spools.items():
            _copy_member(spool, _RECORDS[name], archive, name)


def _recode(block: dict[str, np.ndarray], header: dict[str, Any], codes: Codes) -> None:
    """Replace a block's own codes by the file's."""
    new_codes = {}
    for name in _LISTS:
        values = (tuple(value) if isinstance(value, list) else value for value in header[name])
        new_codes[name] = np.array([codes.of(name, value) for value in values], np.uint32)
    for array, fields in _CODED.items():
        for field, name in fields.items():
            block[array][field] = new_codes[name][block[array][field]]


def _copy_member(spool: IO[bytes], dtype: np.dtype, archive: zipfile.ZipFile, name: str) -> None:
    size = spool.tell() // dtype.itemsize
    layout = {"descr": np.lib.format.dtype_to_descr(dtype), "fortran_order": False, "shape": (size,)}
    spool.seek(0)
    with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
        np.lib.format.write_array_header_1_0(member, layout)
        shutil.copyfileobj(spool, member)


class ScoreReader(NamedTuple):
    """Reads records of an opened file. It is small, so that it can be sent to a worker."""

    path: Path
    offsets: dict[str, int]
    """Where each array's records start."""

    def read(self, stream: IO[bytes], name: str, first: int, count: int) -> np.ndarray:
        dtype = _RECORDS[name]
        stream.seek(self.offsets[name] + first * dtype.itemsize)
        return np.frombuffer(stream.read(count * dtype.itemsize), dtype)

    def sets(self, listed: np.ndarray) -> Iterator[SetScores]:
        """Those of these entries of the array `sets`."""
        with open(self.path, "rb") as stream:
            for entry in listed:
                spans = ((name, int(entry[f"first_{name}"]), int(entry[f"n_{name}"])) for name in _RECORDS)
                yield SetScores(*(self.read(stream, *span) for span in spans))


class ScoreFile:
    """An opened file. Only its header and its list of sets are held."""

    def __init__(self, path: Path) -> None:
        with blaming(path, "a file of scores"), np.load(path) as stored:
            self.header: dict[str, Any] = json.loads(stored["header"].tobytes())
            version = self.header["format_version"]
            if version > FORMAT_VERSION:
                raise InputError(f"{path} has format {version}, from a newer pyspacrt; upgrade to open it.")
            if stored.zip.testzip():
                raise InputError(f"{path} is damaged. Copy it again.")
            self.sets: np.ndarray = stored["sets"]
            self.digest = " ".join(str(member.CRC) for member in stored.zip.infolist()[1:])
            """Of its records, whatever its header says."""
            offsets = {name: _offset(path, stored.zip.getinfo(f"{name}.npy")) for name in _RECORDS}
        self.reader = ScoreReader(path.resolve(), offsets)
        self.traits = [TraitFacts(*facts) for facts in self.header["traits"]]


def _offset(path: Path, member: zipfile.ZipInfo) -> int:
    """Where the member's records start in the file."""
    if member.compress_type != zipfile.ZIP_STORED:
        raise InputError(f"{path} was saved again, with compression. Give it as the run wrote it.")
    with open(path, "rb") as stream:
        stream.seek(member.header_offset)
        stream.seek(sum(_LOCAL_HEADER.unpack(stream.read(_LOCAL_HEADER.size))), 1)
        np.lib.format.read_magic(stream)
        np.lib.format.read_array_header_1_0(stream)
        return stream.tell()
