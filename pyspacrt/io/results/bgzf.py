"""Block gzip, which any gzip reader opens and tabix can index (SAM specification, section 4.1)."""

import struct
import zlib
from typing import IO

_HEADER = bytes.fromhex("1f8b08040000000000ff060042430200")
END = _HEADER + bytes.fromhex("1b0003000000000000000000")
_BLOCK = 0xFF00


def write_blocks(stream: IO[bytes], data: bytes) -> None:
    """The file is complete once END follows."""
    for start in range(0, len(data), _BLOCK):
        plain = data[start : start + _BLOCK]
        packed = zlib.compress(plain, 4, -zlib.MAX_WBITS)
        size = len(_HEADER) + 2 + len(packed) + 8
        stream.write(_HEADER + struct.pack("<H", size - 1) + packed + struct.pack("<II", zlib.crc32(plain), len(plain)))
