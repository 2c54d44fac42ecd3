"""Bytes to text, as editors and spreadsheets save it."""

import codecs
import os
from pathlib import Path
from typing import BinaryIO

from jaxpricer.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def read_bytes(path: str | os.PathLike[str], limit: int, remedy: str = "") -> bytes:
    try:
        with Path(path).open("rb") as file:
            data = b"" if os.fstat(file.fileno()).st_size > limit else file.read(limit + 1)
            if max(len(data), os.fstat(file.fileno()).st_size) > limit:
                raise InputError(f"{path}: is larger than the limit of {limit // 2**20} MB{remedy}")
            return data
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None


def marked_encoding(data: bytes) -> str | None:
    """The encoding that a byte-order mark, or the zero bytes of UTF-16, give away."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[0:400:2].count(0), data[1:400:2].count(0)
    if max(even, odd) > len(data[:400]) // 4 > min(even, odd) * 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def of_whole(file: BinaryIO) -> str:
    """UTF-8 if all of an unmarked file is that, and otherwise Windows-1252."""
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        while block := file.read(2**22):
            decoder.decode(block)
    except UnicodeError:
        return "cp1252"
    finally:
        file.seek(0)
    return "utf-8"


def decode(data: bytes, path: object, encoding: str | None = None, partial: bool = False) -> tuple[str, str]:
    """The text, with plain line ends, and its encoding: the marked one, else UTF-8, else Windows-1252."""
    chosen = encoding or marked_encoding(data)
    for candidate in [chosen] if chosen else ["utf-8", "cp1252"]:
        try:
            text = codecs.getincrementaldecoder(candidate)().decode(data, not partial)
        except UnicodeError:
            continue
        except LookupError:
            raise InputError(f"unknown encoding {candidate!r}") from None
        if "\0" not in text:
            return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n"), candidate
    raise InputError(f"{path}: is not text in {chosen or 'UTF-8, UTF-16 or Windows-1252'}; save it as UTF-8")
