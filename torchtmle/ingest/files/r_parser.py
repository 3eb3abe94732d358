"""Parsing an R file by rdata, but each distinct text only once: a table's columns repeat a few of them many times."""

from __future__ import annotations

import bz2
import gzip
import lzma
from typing import Any

_COMPRESSED = {b"\x1f\x8b": gzip.decompress, b"BZh": bz2.decompress, b"\xfd7zXZ\x00": lzma.decompress}
# R's usual encoding, for a workspace and for one object; and the type of one text within it.
_HEADERS, _TEXT = (b"RDX2\nX\n", b"RDX3\nX\n", b"X\n"), 9


def parse(rdata: Any, content: bytes) -> Any:
    """What `rdata.parser.parse_data` gives."""
    content = next((undo(content) for magic, undo in _COMPRESSED.items() if content.startswith(magic)), content)
    header = next((header for header in _HEADERS if content.startswith(header)), None)
    try:
        from rdata.parser._xdr import ParserXDR
    except ImportError:
        header = None
    if header is None:
        return rdata.parser.parse_data(content)
    data, known = content[len(header) :], dict[bytes, Any]()

    class Remembering(ParserXDR):
        def parse_R_object(self, *lists: Any, **given: Any) -> Any:
            start = self.file.tell()
            if given or len(lists) > 2 or data[start + 3] != _TEXT:
                return super().parse_R_object(*lists, **given)
            # A text is 4 bytes of flags, 4 of its length, which is -1 for NA, and its bytes.
            end = start + 8 + max(int.from_bytes(data[start + 4 : start + 8], signed=True), 0)
            if (found := known.get(data[start:end])) is not None:
                self.file.seek(end)
                return found
            found = super().parse_R_object(*lists)
            if self.file.tell() == end:
                known[data[start:end]] = found
            return found

    parser = Remembering(memoryview(data), expand_altrep=True, altrep_constructor_dict=rdata.parser.DEFAULT_ALTREP_MAP)
    parsed = parser.parse_all()
    parser.check_complete()
    return parsed
