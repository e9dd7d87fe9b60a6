"""A study's table as text, of any length, and the metadata that GWAS-SSF keeps beside it."""

import hashlib
import json
import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from itertools import chain, islice, repeat
from pathlib import Path
from typing import Any

import pandas as pd

from pyspacrt._checks import InputError
from pyspacrt.io.tables.table import find_layout
from pyspacrt.io.text import open_bytes, read_text, require_streamable
from pyspacrt.meta.layouts import KNOWN_HEADINGS

ROWS_AT_ONCE = 100_000
_ROWS_AT_FIRST = 1000
"""These are also read ahead, to see how the table spells its labels."""
_LINES_FOR_LAYOUT = 100
_MISSING = ["NA", "#NA", "", "nan", "NaN", "-nan", "n/a", "N/A", "."]


class TextTable:
    def __init__(self, path: Path) -> None:
        require_streamable(path)
        self._path = path
        with open_bytes(path) as stream:
            lines = (line.decode("utf-8-sig", "replace").rstrip("\r\n") for line in stream)
            numbered = ((number, line) for number, line in enumerate(lines) if not line.startswith("##"))
            head = dict(islice(numbered, _LINES_FOR_LAYOUT))
        first_lines = list(head.values())
        delimiter, header, self.headings = find_layout(first_lines, KNOWN_HEADINGS, path)
        self._lines_above = list(head)[header] + 1
        self._separator = r"\s+" if delimiter == " " else delimiter
        first_row = "".join(first_lines[header + 1 : header + 2])
        has_decimal_commas = delimiter != "," and re.search(r"\d,\d", first_row) and "." not in first_row
        self._decimal = "," if has_decimal_commas else "."
        self._require_whole_last_row()

    def _require_whole_last_row(self) -> None:
        """A gzip file has its own check."""
        with open(self._path, "rb") as stream:
            is_packed = stream.read(2) == b"\x1f\x8b"
            stream.seek(max(stream.seek(0, 2) - (1 << 16), 0))
            last = stream.read().rpartition(b"\n")[2].decode("utf-8", "replace").strip(" \0\x1a")
        cells = last.split(None if self._separator == r"\s+" else self._separator)
        if last.strip() and not is_packed and len(cells) < len(self.headings):
            raise InputError(f"{self._path} ends inside a row, so it is truncated; copy it again.")

    def chunks(self, columns: Collection[str], texts: Collection[str]) -> Iterator[pd.DataFrame]:
        """`texts` are those of the columns that hold labels."""
        places = {self.headings.index(name): name for name in columns}
        options = {
            "names": range(len(self.headings)),
            "usecols": list(places),
            "dtype": {place: object for place, name in places.items() if name in texts},
            "na_values": {place: ["#NA", ""] if name in texts else _MISSING for place, name in places.items()},
            "keep_default_na": False,
            "encoding_errors": "replace",
            "index_col": False,
            "decimal": self._decimal,
            "low_memory": False,
            "iterator": True,
        }
        with open_bytes(self._path) as stream:
            for _ in range(self._lines_above):
                stream.readline()
            try:
                with pd.read_csv(stream, sep=self._separator, **options) as reader, suppress(StopIteration):
                    for size in chain([_ROWS_AT_FIRST], repeat(ROWS_AT_ONCE)):
                        yield reader.get_chunk(size).rename(columns=places)
            except ValueError as error:
                raise InputError(f"{self._path} is not a table of results, or is damaged ({error}).") from None


def read_metadata(path: Path, table: Path) -> dict[str, Any]:
    """The few fields that matter here, summed over the samples. The table's checksum is verified."""
    text = read_text(path)
    found = dict[str, Any]()

    def total(name: str) -> int:
        return sum(map(int, re.findall(rf'\b{name}"?:\s*(\d{{1,12}})\b', text)))

    def word(name: str) -> str:
        match = re.search(rf'\b{name}"?:[ \t]*["\']?([\w-]+)', text)
        return match[1] if match else ""

    cases, controls = total("case_count"), total("control_count")
    if n := total("sample_size") or cases + controls:
        found["n"] = n
    if cases:
        found["case_share"] = cases / (cases + controls if controls else n)
    if trait := re.search(r'^trait_description:\s*(?:\[|-)\s*("(?:[^"\\]|\\.)*"|.*)', text, re.MULTILINE):
        is_plain_json = re.fullmatch(r'"[^\\]*"', trait[1])
        found["trait"] = json.loads(trait[1], strict=False) if is_plain_json else trait[1].strip("'\"] ")
    if build := word("genome_assembly"):
        found["build"] = build
    found["is_binary"] = bool(cases) or word("case_control_study").lower() == "true"
    found["first_position"] = 0 if word("coordinate_system") == "0-based" else 1
    if re.fullmatch("[0-9a-f]{32}", checksum := word("data_file_md5sum").lower()):
        _require_checksum(table, checksum, path)
    return found


def _require_checksum(table: Path, checksum: str, metadata: Path) -> None:
    with open(table, "rb") as stream:
        found = hashlib.file_digest(stream, lambda: hashlib.md5(usedforsecurity=False)).hexdigest()
    if found != checksum:
        raise InputError(
            f"{table} does not have the checksum that {metadata.name} gives it, so it is truncated or was changed. "
            "Copy it again; or, if you changed it yourself, delete the line data_file_md5sum."
        )
