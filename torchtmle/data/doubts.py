"""`Doubt`: a reason to think that the data are not what the analysis takes them for."""

from __future__ import annotations

from dataclasses import dataclass

# What `settled` may name beside the columns of the table.
TOPICS = ("rows", "propensity", "censoring", "precision")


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
