"""Bytes to text, as editors and spreadsheets save it."""

import codecs
import os
from pathlib import Path
from typing import BinaryIO, NamedTuple

from jaxpricer.core.errors import InputError
from jaxpricer.core.types import FilePath

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


class Decoded(NamedTuple):
    text: str
    encoding: str


def read_bytes(path: FilePath, limit: int, remedy: str = "") -> bytes:
    too_large = InputError(f"{path}: is larger than the limit of {limit // 2**20} MB{remedy}")
    try:
        with Path(path).open("rb") as file:
            if os.fstat(file.fileno()).st_size > limit:
                raise too_large
            data = file.read(limit + 1)  # a pipe has no size
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    if len(data) > limit:
        raise too_large
    return data


def marked_encoding(data: bytes) -> str | None:
    """The encoding that a byte-order mark, or the zero bytes of UTF-16, give away."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    sample = data[:400]
    even_zeros = sample[0::2].count(0)
    odd_zeros = sample[1::2].count(0)
    if max(even_zeros, odd_zeros) > len(sample) // 4 > min(even_zeros, odd_zeros) * 4:
        return "utf-16-le" if odd_zeros > even_zeros else "utf-16-be"
    return None


def unmarked_encoding(file: BinaryIO) -> str:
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


def decode(data: bytes, path: object, encoding: str | None = None, partial: bool = False) -> Decoded:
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
            text = text.lstrip("\ufeff").rstrip("\x1a")
            return Decoded(text.replace("\r\n", "\n").replace("\r", "\n"), candidate)
    raise InputError(f"{path}: is not text in {chosen or 'UTF-8, UTF-16 or Windows-1252'}; save it as UTF-8")
