"""What an analysis tells its reader: a `Note` on what was done, and a `Doubt` about the data."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

# What `settled` may name beside the columns of the table.
TOPICS = ("rows", "propensity", "censoring", "precision")
NoteKind = Literal["caution", "routine", "selection", "failure", "per protocol", "deviations", "starts"]


@dataclass(frozen=True)
class Note:
    """A remark on what was imputed, left out, assumed or truncated. Code acts on its `kind`, and never on its `text`.

    A "caution" may change how the answer is read, and the report folds away what is "routine". A "selection" of rows is
    quoted in the methods, and a learner's "failure" is also a warning. The intention to treat drops the note on
    artificial censoring, which is "per protocol" if it is routine, "deviations" if they need a second look, and
    "starts" for data in which treatment mostly starts after baseline.
    """

    text: str
    kind: NoteKind = "caution"


class Notes(list[Note]):
    """Notes in the order in which they arose."""

    def add(self, text: str, kind: NoteKind = "caution") -> None:
        self.append(Note(text, kind))

    def texts(self, *kinds: NoteKind) -> list[str]:
        """The texts of all the notes, or of those of the given `kinds`."""
        return [note.text for note in self if not kinds or note.kind in kinds]

    def to_content(self) -> dict[str, Any]:
        """The plain form, for a frame's `attrs` or an archive: the texts, and beside them the kind of each."""
        return {"notes": self.texts(), "note_kinds": {note.text: note.kind for note in self}}

    @classmethod
    def from_content(cls, content: Mapping[str, Any], texts: list[str] | None = None) -> Notes:
        """Read the plain form, or give its kinds to the user's edited `texts`. A text without a kind is a caution."""
        kinds, texts = content.get("note_kinds", {}), content.get("notes", []) if texts is None else texts
        return cls(Note(text, kinds.get(text, "caution")) for text in texts)


@dataclass(frozen=True)
class Doubt:
    """One open question about the data. As text it is the evidence, the remedy, and the way to settle it.

    Attributes
    ----------
    column
        The column in doubt, or one of the `TOPICS`. Naming it in `settled` drops the doubt.
    evidence, remedy
        Whole sentences: what was seen, with the column's name, and what to do if it is a fault.
    warns
        Whether `SurvivalData` also warns of it. False for what sound work often gives, such as a bootstrap's repeats.
    """

    column: str = ""
    evidence: str = ""
    remedy: str = ""
    warns: bool = True

    def __str__(self) -> str:
        return f"{self.evidence} {self.remedy} If it is as it should be, add {self.column!r} to settled."
