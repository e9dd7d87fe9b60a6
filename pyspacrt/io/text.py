"""Bytes to text: compression, encodings and spreadsheets."""

import codecs
import csv
import gzip
import io
import re
import unicodedata
import warnings
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import IO

from pyspacrt._checks import InputError, MissingFileError

_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
MAX_TEXT_BYTES = 8 << 30
_MOST_LINES_A_ROW = 1000
_PIECE_BYTES = 2 << 20
_STRAY_BYTE = re.compile("[\udc80-\udcff]")


def existing(path: str | Path) -> Path:
    path = Path(path).expanduser()
    if not path.exists():
        raise MissingFileError(f"{path} does not exist; check the path.")
    return path


@contextmanager
def open_bytes(path: str | Path) -> Iterator[IO[bytes] | gzip.GzipFile]:
    """A file's content, unpacked if it is gzip, whatever its name."""
    if existing(path).is_dir():
        raise InputError(f"{path} is a folder, but a file is needed.")
    with open(existing(path), "rb") as raw:
        try:
            yield gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise InputError(f"{path} is a truncated or damaged gzip file ({error}); copy it again.") from None


def require_streamable(path: str | Path) -> None:
    """Files too large to decode whole are read line by line, as bytes, which rules out two ways of saving text."""
    with open_bytes(path) as stream:
        head = stream.read(1 << 16)
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        raise InputError(f"{path} is saved as UTF-16; save it as UTF-8.")
    if b"\r" in head[:-1] and b"\n" not in head:
        raise InputError(f"{path} ends its lines with carriage returns alone; save it with Unix or Windows line ends.")


def read_text(path: str | Path) -> str:
    """With plain newlines and composed accents. A spreadsheet's first sheet comes back as tab-separated text."""
    with open_bytes(path) as stream:
        data = bytearray()
        while piece := stream.read(1 << 24):
            data += piece
            if len(data) > MAX_TEXT_BYTES:
                raise InputError(f"{path} holds over 8 GB of text, the limit for a table; keep only what is needed.")
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old .xls workbook; save it as .xlsx or CSV.")
    return _plain_lines(path, (_sheet_text if data.startswith(b"PK\x03\x04") else _decode)(path, bytes(data)))


def _plain_lines(path: str | Path, text: str) -> str:
    text = unicodedata.normalize("NFC", text)
    if "\0" in text.rstrip("\0"):
        raise InputError(f"{path} is not a text table; save it as CSV, TSV or xlsx.")
    text = text.rstrip("\0\x1a")
    return re.sub("\r+\n|\r", "\n", text) if "\r" in text else text


def text_pieces(path: str | Path) -> Iterator[str]:
    """`read_text`, a few megabytes of whole lines at a time. UTF-16 and spreadsheets come whole."""
    with open_bytes(path) as stream:
        data = stream.read(_PIECE_BYTES)
        is_long_text = len(data) == _PIECE_BYTES and b"\n" in data and b"\0" not in data
        while data and is_long_text:
            yield _plain_lines(path, _decode(path, data + _rest_of_row(stream, data.count(b'"'))))
            data = stream.read(_PIECE_BYTES)
    if not is_long_text:
        yield read_text(path)


def _rest_of_row(stream: Iterable[bytes], quotes: int) -> bytes:
    """Lines until the quotes are paired, since a quoted cell may hold line breaks. A stray quote is never paired."""
    lines = []
    for line in islice(stream, _MOST_LINES_A_ROW):
        lines.append(line)
        quotes += line.count(b'"')
        if quotes % 2 == 0:
            break
    return b"".join(lines)


def _decode(path: str | Path, data: bytes) -> str:
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), "utf-8")
    head = data[:400]
    if encoding == "utf-8" and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return data.decode(encoding).lstrip("\ufeff")
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise InputError(f"{path} is marked as {encoding} but is damaged; save it again as UTF-8.") from None
    return _from_code_page(path, data)


def _from_code_page(path: str | Path, data: bytes) -> str:
    text = data.decode("utf-8", "surrogateescape")
    encoding = "cp1252"
    # Western text has lone accented letters; runs of them mean another script.
    if re.search("[\udc80-\udcff][^\0-\x7f]{2}|[^\0-\x7f]{2}[\udc80-\udcff]", text):
        from charset_normalizer import from_bytes

        guess = from_bytes(data, cp_isolation=["cp1252", "cp1251", "cp1250", "cp1253", "cp932", "gbk", "cp949"]).best()
        encoding = guess.encoding if guess else encoding
    try:
        if encoding == "cp1252":
            # Byte by byte, since a file joined from two sources may be UTF-8 elsewhere.
            text = _STRAY_BYTE.sub(lambda stray: stray[0].encode("utf-8", "surrogateescape").decode(encoding), text)
        else:
            text = data.decode(encoding)
    except UnicodeDecodeError:
        raise InputError(f"{path} is neither UTF-8 nor a known Windows code page; save it as UTF-8.") from None
    warnings.warn(
        f"{path} is not UTF-8, and was read as {encoding}. If names look wrong, save it as UTF-8.", stacklevel=2
    )
    return text


def _sheet_text(path: str | Path, data: bytes) -> str:
    import openpyxl

    try:
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    except (zipfile.BadZipFile, KeyError, ValueError, OSError):
        raise InputError(
            f"{path} is a zip archive but no readable xlsx workbook; unpack it or save it as CSV."
        ) from None
    for sheet in book.worksheets:
        sheet.reset_dimensions()
        rows = [[_cell_text(value) for value in row] for row in sheet.iter_rows(values_only=True)]
        if any(map(any, rows)):
            out = io.StringIO()
            width = max(map(len, rows))
            csv.writer(out, delimiter="\t", lineterminator="\n").writerows(
                row + [""] * (width - len(row)) for row in rows
            )
            return out.getvalue()
    return ""


def _cell_text(value: object) -> str:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return "" if value is None else str(value)
