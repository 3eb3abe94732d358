"""SAS transport files, which may hold several data sets. pyreadstat would read the later ones as rows of the first."""

from __future__ import annotations

import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from torchtmle.errors import DataError
from torchtmle.ingest.files.reading import Reading, choose_object

_RECORD = 80
_MEMBER = re.compile(rb"HEADER RECORD\*{7}(MEMBER  |MEMBV8  )HEADER RECORD!{7}")
_LIBRARY = re.compile(rb"HEADER RECORD\*{7}(LIBRARY |LIBV8   )HEADER RECORD!{7}")
_ROWS = re.compile(rb"HEADER RECORD\*{7}(OBS     |OBSV8   )HEADER RECORD!{7}")


@contextmanager
def one_member(reading: Reading) -> Iterator[Path]:
    """A transport file that holds only the data set to read."""
    content = reading.file.read_bytes()
    if content.startswith(b"**COMPRESSED**"):
        raise DataError("the file was written by PROC CPORT, which only SAS reads. Write it with the XPORT engine.")
    headers, members = _records(_LIBRARY, content), _records(_MEMBER, content)
    if not members or (len(members) == 1 and reading.object_name is None):
        yield reading.file
        return
    parts = {}
    for start in members:
        # Files that were joined end to end repeat the library's header.
        end = min(place for place in [*headers, *members, len(content)] if place > start)
        name = _name(content[start:end])
        if name in parts:
            raise DataError(f"the file holds several data sets called {name!r}. Write each to a file of its own.")
        parts[name] = slice(start, end)
    chosen = choose_object(parts, "data set", reading)
    header = max((place for place in headers if place < chosen.start), default=0)
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "member.xpt")
        file.write_bytes(content[header : header + 3 * _RECORD] + content[chosen])
        yield file


def refuse_cut_short(file: Path, row_length: int) -> None:
    """The rows of one data set fill whole records, the last of which is padded with spaces."""
    content = file.read_bytes()
    rows = len(content) - max(_records(_ROWS, content), default=0) - _RECORD
    rest = content[len(content) - rows % max(row_length, 1) :]
    if len(content) % _RECORD or rest.strip(b" \0"):
        raise DataError("the file ends in the middle of its data, so it was cut short. Copy or export it again.")


def _records(pattern: re.Pattern[bytes], content: bytes) -> list[int]:
    return [found.start() for found in pattern.finditer(content) if found.start() % _RECORD == 0]


def _name(member: bytes) -> str:
    """The name follows the word SAS in the third record, in 8 bytes, or in 32 from version 8."""
    start = 2 * _RECORD + 8
    return member[start : start + (32 if b"MEMBV8" in member[:_RECORD] else 8)].decode("latin-1").strip(" \0")
