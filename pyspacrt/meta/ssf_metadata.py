"""The metadata that GWAS-SSF keeps beside a table, in a YAML file. It gives `Source.defaults`.

Only a few fields matter here, so they are found by patterns, and the YAML is not parsed.
"""

import hashlib
import json
import re
from pathlib import Path
from typing import Any

from pyspacrt._checks import InputError
from pyspacrt.io.text import read_text


def read_metadata(path: Path, table: Path) -> dict[str, Any]:
    """Read the metadata at `path`, and verify the checksum of its `table`.

    The result always has is_binary and first_position. It has n, case_share, trait and build where the file gives them.
    The counts are summed over the cohorts that the file lists.
    """
    text = read_text(path)
    defaults: dict[str, Any] = {}
    cases = _total(text, "case_count")
    controls = _total(text, "control_count")
    n = _total(text, "sample_size") or cases + controls
    if n:
        defaults["n"] = n
    if cases:
        n_with_status = cases + controls if controls else n
        defaults["case_share"] = cases / n_with_status

    trait = _first_trait(text)
    if trait is not None:
        defaults["trait"] = trait
    if build := _word(text, "genome_assembly"):
        defaults["build"] = build
    defaults["is_binary"] = cases > 0 or _word(text, "case_control_study").lower() == "true"
    defaults["first_position"] = 0 if _word(text, "coordinate_system") == "0-based" else 1

    checksum = _word(text, "data_file_md5sum").lower()
    if re.fullmatch("[0-9a-f]{32}", checksum):
        _require_checksum(table, checksum, path)
    return defaults


def _total(text: str, field: str) -> int:
    """The sum of the whole numbers in every field of this name."""
    values = re.findall(rf'\b{field}"?:\s*(\d{{1,12}})\b', text)
    return sum(map(int, values))


def _word(text: str, field: str) -> str:
    """The first word in the first field of this name. It is empty if there is none."""
    match = re.search(rf'\b{field}"?:[ \t]*["\']?([\w-]+)', text)
    return match[1] if match else ""


def _first_trait(text: str) -> str | None:
    """The first entry of the list trait_description, which may be in brackets or behind a dash, quoted or not."""
    match = re.search(r'^trait_description:\s*(?:\[|-)\s*("(?:[^"\\]|\\.)*"|.*)', text, re.MULTILINE)
    if match is None:
        return None
    entry = match[1]
    is_plain_json = re.fullmatch(r'"[^\\]*"', entry)
    if is_plain_json:
        return json.loads(entry, strict=False)
    return entry.strip("'\"] ")


def _require_checksum(table: Path, checksum: str, metadata: Path) -> None:
    """Refuse a table whose MD5 digest is not the `checksum` in its `metadata`."""
    with open(table, "rb") as stream:
        found = hashlib.file_digest(stream, lambda: hashlib.md5(usedforsecurity=False)).hexdigest()
    if found != checksum:
        raise InputError(
            f"{table} does not have the checksum that {metadata.name} gives it, so it is truncated or was changed. "
            "Copy it again; or, if you changed it yourself, delete the line data_file_md5sum."
        )
