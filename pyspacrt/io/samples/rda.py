"""Chosen parts of a list in an .rda file. The rest, which may hold R's functions and frames, is never converted."""

import bz2
import gzip
import lzma
import warnings
from collections.abc import Collection
from pathlib import Path
from typing import Any

from pyspacrt._checks import optional_module

_UNPACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZ": bz2, b"\xfd7": lzma}
_HEADER = len(b"RDX3\nX\n")
_MARKERS = 247, 252
"""R's base namespace, and the value of an argument that was never evaluated. `rdata` knows neither."""
_NULL = 254


def _parsed(path: Path) -> Any:
    from rdata.parser import DEFAULT_ALTREP_MAP, parse_data
    from rdata.parser._xdr import ParserXDR

    class Parser(ParserXDR):
        """Reads each marker as NULL, which is stored just as they are."""

        is_at_object = False

        def parse_R_object(self, references: Any = None, repeats: Any = None, info_int: Any = None) -> Any:  # type: ignore[override]
            self.is_at_object = not info_int  # Inside byte code, the type has been read already.
            return super().parse_R_object(references, repeats, info_int)

        def parse_int(self) -> int:
            value = super().parse_int()
            is_type, self.is_at_object = self.is_at_object, False
            return _NULL if is_type and value in _MARKERS else value

    data = path.read_bytes()
    data = _UNPACKERS[data[:2]].decompress(data) if data[:2] in _UNPACKERS else data
    if data[:3] != b"RDX":
        return parse_data(data)
    return Parser(
        memoryview(data)[_HEADER:], expand_altrep=True, altrep_constructor_dict=DEFAULT_ALTREP_MAP
    ).parse_all()


def read_parts(path: Path, variable: str, wanted: Collection[str]) -> dict[str, Any]:
    """The list's elements of those names, at any depth. Other named elements are None."""
    rdata = optional_module("rdata", "rdata", f"Reading {path.name}")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of R classes that have no Python counterpart
        parsed = _parsed(path)
        converter = rdata.conversion.SimpleConverter()
        kinds = rdata.parser.RObjectType

        def pairs(node: Any) -> dict[str, Any]:
            found = {}
            while node is not None and node.info.type == kinds.LIST:
                found[str(converter.convert(node.tag))], node = node.value
            return found

        def converted(node: Any) -> Any:
            if node.info.type != kinds.VEC:
                return converter.convert(node)
            if "names" not in (attributes := pairs(node.attributes)):
                return list(map(converted, node.value))
            named = zip(map(str, converter.convert(attributes["names"])), node.value, strict=True)
            return {name: converted(part) if name in wanted else None for name, part in named}

        return converted(pairs(parsed.object)[variable])
