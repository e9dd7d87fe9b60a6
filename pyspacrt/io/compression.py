"""Compressed files, known by their first bytes. One that is truncated or damaged is an error, never a shorter file."""

import gzip
import io
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any, cast

from pyspacrt._checks import InputError, optional_module

_GZIP, _ZSTANDARD = b"\x1f\x8b", b"\x28\xb5\x2f\xfd"
_PACKED_BYTES = 1 << 12
"""At once. Zstandard can unpack them to 30,000 times as many."""


@contextmanager
def unpacked(raw: io.BufferedReader, path: object) -> Iterator[IO[bytes]]:
    start = raw.peek(4)[:4]
    if start.startswith(_GZIP):
        try:
            yield cast(IO[bytes], gzip.GzipFile(fileobj=raw))
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise InputError(f"{path} is a truncated or damaged gzip file ({error}); copy it again.") from None
    elif start == _ZSTANDARD:
        library = optional_module("zstandard", "genotypes", f"Reading {path}")
        try:
            yield io.BufferedReader(_Zstandard(raw, library.ZstdDecompressor()), 1 << 16)
        except (EOFError, library.ZstdError) as error:
            raise InputError(f"{path} is a truncated or damaged Zstandard file ({error}); copy it again.") from None
    else:
        yield raw


class _Zstandard(io.RawIOBase):
    """The library's own reader ends in silence where a file is cut short."""

    def __init__(self, raw: IO[bytes], decompressor: Any) -> None:
        self._raw, self._decompressor = raw, decompressor
        self._frame = decompressor.decompressobj()
        self._waiting = memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while not self._waiting:
            packed = (self._frame.eof and self._frame.unused_data) or self._raw.read(_PACKED_BYTES)
            if not packed:
                if not self._frame.eof:
                    raise EOFError("it ends inside a frame")
                return 0
            if self._frame.eof:
                self._frame = self._decompressor.decompressobj()
            self._waiting = memoryview(self._frame.decompress(packed))
        size = min(len(buffer), len(self._waiting))
        buffer[:size], self._waiting = self._waiting[:size], self._waiting[size:]
        return size
