"""Bytes to text: compression, encodings and spreadsheets."""

import codecs
import csv
import io
import os
import re
import unicodedata
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import IO, Any

from pyspacrt._checks import InputError, MissingFileError
from pyspacrt.io.compression import unpacked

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
_MOST_PADDING = 16
"""Some programs end a file with a few zero bytes."""
_STRAY_BYTE = re.compile("[\udc80-\udcff]")


def existing(path: str | Path) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"This input must be a file; got a {type(path).__name__}. Save it, and give its path.")
    path = Path(path).expanduser()
    if not path.exists():
        raise MissingFileError(f"{path} does not exist; check the path.")
    return path


@contextmanager
def blaming(path: object, kind: str) -> Iterator[None]:
    """Around another library's parser, which may raise anything for a file that is damaged."""
    try:
        yield
    except (InputError, ImportError, MissingFileError, PermissionError, Warning):
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {error}"
        raise InputError(f"{path} is damaged, or is not {kind} ({cause}). Copy it again, or save it again.") from None


@contextmanager
def open_bytes(path: str | Path) -> Iterator[IO[bytes]]:
    """A file's content, unpacked if it is compressed, whatever its name."""
    if existing(path).is_dir():
        raise InputError(f"{path} is a folder, but a file is needed.")
    with open(existing(path), "rb") as raw, unpacked(raw, path) as stream:
        yield stream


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
    if "\0" in text[:-_MOST_PADDING] or "\0" in text.rstrip("\0"):
        raise InputError(
            f"{path} holds zero bytes, so it is a broken copy or is not a text table. Copy it again, or save it as "
            "CSV, TSV or xlsx."
        )
    text = text.rstrip("\0\x1a")
    return re.sub("\r+\n|\r", "\n", text) if "\r" in text else text


def text_pieces(path: str | Path, size: int | None = None, is_verbatim: bool = False) -> Iterator[str]:
    """`read_text`, about `size` bytes of whole lines at a time. UTF-16 and spreadsheets come whole.

    Verbatim text keeps its own line ends and accents.
    """
    size = size or _PIECE_BYTES
    with open_bytes(path) as stream:
        data = stream.read(size)
        is_plain_text = b"\n" in data and b"\0" not in data
        while data and is_plain_text:
            text = _decode(path, data + _rest_of_row(stream, data.count(b'"')))
            yield text if is_verbatim and "\0" not in text else _plain_lines(path, text)
            data = stream.read(size)
    if not is_plain_text:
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

    with blaming(path, "an xlsx workbook; a zip archive must be unpacked"):
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        rows = next((rows for rows in map(_sheet_rows, book.worksheets) if any(map(any, rows))), [])
    out = io.StringIO()
    width = max(map(len, rows), default=0)
    csv.writer(out, delimiter="\t", lineterminator="\n").writerows(row + [""] * (width - len(row)) for row in rows)
    return out.getvalue()


def _sheet_rows(sheet: Any) -> list[list[str]]:
    sheet.reset_dimensions()
    return [list(map(_cell_text, row)) for row in sheet.iter_rows(values_only=True)]


def _cell_text(value: object) -> str:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return "" if value is None else str(value)
