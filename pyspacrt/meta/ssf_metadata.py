"""The metadata that GWAS-SSF keeps beside a table."""

import hashlib
import json
import re
from pathlib import Path
from typing import Any

from pyspacrt._checks import InputError
from pyspacrt.io.text import read_text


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
