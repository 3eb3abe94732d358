"""From the bytes of a text file to its characters."""

from __future__ import annotations

import codecs
import gzip
import re
import zlib
from pathlib import Path

from torchtmle.errors import DataError

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
BINARY = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1\x15", b"%PDF")
# Western text has its accents one or two at a time among plain letters. Other scripts have runs of high bytes, and
# the bytes listed here are rare or unassigned in cp1252 but are common letters in other code pages.
NOT_WESTERN = re.compile(
    rb"[\x80-\xff]{4}|(?<![A-Za-z\x80-\xff])(?!\xb0|\xb5|\xa0)[\x80-\xff]{2,3}(?![A-Za-z])|[\x81-\x83\x86-\x8b\x8d-\x90\x9d]"
)
UTF8_LETTER = re.compile(rb"[\xc2-\xc5][\x80-\xbf]|\xe2[\x80-\xbf]{2}")


def read_text(file: Path, encoding: str | None, notes: list[str]) -> str:
    """The file's text, with every kind of line end turned into a newline."""
    raw = file.read_bytes()
    if raw.startswith(b"\x1f\x8b"):
        try:
            raw = gzip.decompress(raw)
        except (OSError, EOFError, zlib.error) as error:
            raise DataError(f"the gzip archive is damaged ({error}).") from error
    if raw.startswith(BINARY):
        raise DataError("this is not a text file. If it is a workbook or Parquet file, give it its own extension.")
    text = _decode(raw, encoding, notes).lstrip("\ufeff").rstrip("\x1a")
    if len(re.findall(r"[\x01-\x08\x0e-\x19]", text[:2000])) > 5:
        raise DataError("this is not a text file, or its `encoding` is another one.")
    if "\0" in text:
        notes.append("Removed NUL characters.")
        text = text.replace("\0", "")
    return re.sub(r"\r+\n|\r", "\n", text) if "\r" in text else text


def _decode(raw: bytes, encoding: str | None, notes: list[str]) -> str:
    marked = next((name for mark, name in MARKS.items() if raw.startswith(mark)), None)
    if marked and encoding and not codecs.lookup(encoding).name.startswith(marked):
        notes.append(f"Read the file as {marked}, as its byte-order mark says, and not as {encoding}.")
    stated = marked or encoding
    if stated is None:
        for name, high_bytes in (("utf-16-le", raw[1:400:2]), ("utf-16-be", raw[0:400:2])):
            if high_bytes.count(0) > 0.7 * len(high_bytes):
                stated = name
                notes.append(f"Assumed the encoding {name}.")
    try:
        return raw.decode(stated or "utf-8")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        word = re.split(rb"[,;\t\r\n]", raw[error.start : error.start + 20])[0]
        word = re.split(rb"[,;\t\r\n]", raw[max(0, error.start - 20) : error.start])[-1] + word
    shown = word.decode("cp1252", errors="replace")
    if stated is None and UTF8_LETTER.search(raw):
        raise DataError(
            f"line {line} ({shown!r}) is not UTF-8, though other text seems to be. Retype that value, or give "
            "`encoding` if the whole file is in one code page."
        )
    if stated is None and not NOT_WESTERN.search(raw):
        notes.append(
            f"The file is not UTF-8: assumed Western European text (cp1252), so line {line} has {shown!r}. "
            "Give `encoding` if that is wrong."
        )
        return raw.decode("cp1252")
    raise DataError(
        f"line {line} ({shown!r}) is not valid {stated or 'utf-8'}. Give the file's `encoding`, such as cp1252, "
        "cp1250, cp1251, gbk or shift_jis, or save it as UTF-8."
    )
