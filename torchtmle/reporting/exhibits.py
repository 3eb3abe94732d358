"""The report's figures and main tables as files of their own, for a paper."""

from __future__ import annotations

import csv
import io
import re
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from torchtmle.errors import ConfigError
from torchtmle.storage.atomic import atomic_file

if TYPE_CHECKING:
    # Removing old exhibits should not have to load Matplotlib or PyTorch.
    from torchtmle.reporting.figures import Image
    from torchtmle.reporting.tables import Table

CONTENTS = "exhibits.txt"
_OWN_FILE = re.compile(r"(figures|tables)/[a-z0-9_]+\.(svg|csv|tex|html)|methods\.txt")
_NEGATIVE = re.compile(r"(?<![\w)])-(?=\d)")
_MINUS = "\N{MINUS SIGN}"
_TEX = {letter: f"\\{letter}" for letter in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",
    _MINUS: "$-$",
}


@dataclass(frozen=True)
class Exhibit:
    """One file for a paper. `name` is its path within the folder."""

    name: str
    title: str
    content: bytes


def collect(images: list[Image], tables: dict[str, Table], tables_page: str, methods: str) -> list[Exhibit]:
    """Gather the exhibits. `tables` is keyed by the files' stems, and `tables_page` has them all as HTML."""
    found = [Exhibit(f"figures/{image.name}.svg", image.title, image.svg) for image in images]
    for name, table in tables.items():
        found.append(Exhibit(f"tables/{name}.csv", table.title, _as_csv(table).encode("utf-8-sig", "replace")))
        found.append(Exhibit(f"tables/{name}.tex", table.title, _as_tex(table).encode(errors="replace")))
    found.append(
        Exhibit("tables/all.html", "All the tables, for a word processor", tables_page.encode(errors="replace"))
    )
    return [*found, Exhibit("methods.txt", "The methods paragraph", f"{methods}\n".encode(errors="replace"))]


def refuse_taken(folder: Path, names: list[str], overwrite: bool) -> None:
    """Refuse a folder that cannot take these files, or could only by replacing some without `overwrite`."""
    for path in (folder / name for name in [CONTENTS, *names]):
        if blocked := [parent for parent in path.parents if parent.is_file()]:
            raise ConfigError(f"{blocked[0]} is a file. Give exhibits the name of a folder.")
        if path.is_dir():
            raise ConfigError(f"{path} is a folder, and is in the way. Choose another folder for exhibits.")
        if path.exists() and not overwrite:
            raise ConfigError(f"{path} exists. Choose another folder for exhibits, or pass overwrite=True.")


def write_exhibits(folder: Path, exhibits: list[Exhibit], overwrite: bool) -> list[Path]:
    """Write the exhibits and their list. An earlier report's are removed, so that none passes for this one's."""
    refuse_taken(folder, [exhibit.name for exhibit in exhibits], overwrite)
    for path in listed_exhibits(folder):
        path.unlink(missing_ok=True)
    contents = "".join(f"{exhibit.name}\t{' '.join(exhibit.title.split())}\n" for exhibit in exhibits)
    # The list goes first, so that it also covers what an interrupted run leaves.
    everything = [Exhibit(CONTENTS, "", contents.encode(errors="replace")), *exhibits]
    for exhibit in everything:
        with atomic_file(folder / exhibit.name, overwrite) as file:
            file.write(exhibit.content)
    return [folder / exhibit.name for exhibit in everything]


def listed_exhibits(folder: Path) -> list[Path]:
    """Return the files that an earlier report listed in `folder`, and then that list."""
    if not (folder / CONTENTS).is_file():
        return []
    lines = (folder / CONTENTS).read_text(encoding="utf-8", errors="replace").splitlines()
    names = [line.partition("\t")[0] for line in lines]
    return [folder / name for name in [*filter(_OWN_FILE.fullmatch, names), CONTENTS]]


def _lines(table: Table, indent: str) -> list[list[str]]:
    """The headers and rows. A true minus sign is right in print, and no spreadsheet takes it for a formula."""
    rows = [[indent * (place in table.indented) + row[0], *row[1:]] for place, row in enumerate(table.rows)]
    return [[_NEGATIVE.sub(_MINUS, cell) for cell in row] for row in [table.headers, *rows]]


def _footnote(table: Table) -> str:
    return table.note + f" {table.left_out} more rows are in the result." * bool(table.left_out)


def _as_csv(table: Table) -> str:
    text = io.StringIO()
    rows = [["'" * cell.lstrip().startswith(tuple("=+-@")) + cell for cell in row] for row in _lines(table, "    ")]
    csv.writer(text).writerows(rows + [[_footnote(table)]] * bool(_footnote(table)))
    return text.getvalue()


def _as_tex(table: Table) -> str:
    def escaped(text: str) -> str:
        return " ".join("".join(_TEX.get(letter, letter) for letter in text).split())

    header, *rows = (" & ".join(map(escaped, row)) + r" \\" for row in _lines(table, ""))
    lines = [
        r"% Needs \usepackage{booktabs,adjustbox}",
        r"\begin{table}",
        r"\centering",
        rf"\caption{{{escaped(table.title)}}}",
        r"\begin{adjustbox}{max width=\linewidth}",
        rf"\begin{{tabular}}{{{'l' * len(table.headers)}}}",
        r"\toprule",
        header,
        r"\midrule",
        *(r"\quad " * (place in table.indented) + row for place, row in enumerate(rows)),
        r"\bottomrule",
        r"\end{tabular}",
        r"\end{adjustbox}",
        *[rf"\par\smallskip\footnotesize {escaped(_footnote(table))}"] * bool(_footnote(table)),
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"
