"""Tables of visits whose columns do not each name one measurement.

CDISC's tables of findings, such as ADLB, have a row for each test, named in PARAMCD, with its value in AVAL. And in any
table a measurement may have the name of a column with a role among the subjects, such as "weight".
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from torchtmle.data.columns import as_list, find_column, is_blank, named_columns, numbered
from torchtmle.data.labels import folded, matching_codes
from torchtmle.data.notes import Notes
from torchtmle.ingest.roles import Request
from torchtmle.ingest.tables import as_frame
from torchtmle.ingest.visits import owners


def with_own_names(frame: pd.DataFrame, request: Request) -> Request:
    """Give each measurement in the `request`'s visits a column and a name of its own. `frame` has the subjects."""
    if request.visits is None or request.id is None:
        return request
    given = numbered(as_frame(request.visits, "visits"))
    key = find_column(given, request.id, "id, in visits")
    when = find_column(given, "time" if request.visit_time is None else request.visit_time, "visit_time")
    table, new_names = by_test(given, key, when, request.covariates), dict[str, list[Hashable]]()
    if table is not given:
        new_names["aval"] = list(table.columns.difference(given.columns, sort=False))
    notes = Notes.from_content(table.attrs)
    for name in _measurements_with_a_role(table.drop(columns=when), key, frame, request):
        new_names[folded(name)] = [f"{name} at visits"]
        notes.add(f"Column {name!r} of visits differs from the subjects' own, and is the covariate '{name} at visits'.")
        table = table.rename(columns={name: f"{name} at visits"})
    table.attrs = table.attrs | notes.to_content()

    def renamed(names: Any) -> Any:
        return None if names is None else [x for name in as_list(names) for x in new_names.get(folded(name), [name])]

    lists = {role: renamed(getattr(request, role)) for role in ("covariates", "exclude", "categorical", "settled")}
    return replace(request, visits=table, **lists)


def _measurements_with_a_role(
    table: pd.DataFrame, key: Hashable, frame: pd.DataFrame, request: Request
) -> list[Hashable]:
    """List the columns of visits that have a role's name, but do not repeat what the subjects' table says.

    A column with the name of the arm or of the deviation is never a measurement. Nor is a status that tells at which
    visit the subject's own came.
    """
    roles = [request.time, request.event, request.entry]
    roles += [one for one in (request.weights, request.clusters, request.folds) if isinstance(one, str)]
    names, found = [name for role in roles for name in as_list(role)], []
    for own in named_columns(frame, names):
        for name in named_columns(table.drop(columns=key), own):
            owner = owners(frame[find_column(frame, request.id, "id")], table[key])
            allowed = pd.Series(as_list(request.censored) * (own in named_columns(frame, request.event)), dtype=object)
            at_visits, of_subjects, codes = matching_codes(table[name], frame[own], allowed, spelling=False)
            differs = (at_visits != of_subjects[owner]) & ~np.isin(at_visits, codes) & ~is_blank(table[name])
            found += [name] * bool(differs.sum() > np.sum(~is_blank(table[name])) / 4)
    return found


def by_test(table: pd.DataFrame, key: Hashable, when: Hashable, covariates: Any) -> pd.DataFrame:
    """Give each test of a CDISC table of findings a column. Any other `table` is returned as it is.

    The table's other columns describe one test's record, and are left out unless `covariates` names them.
    """
    tests, values = named_columns(table, ["PARAMCD", "PARAM"]), named_columns(table, "AVAL")
    if not (tests and values) or when in values:
        return table
    test, named = (
        table[tests[0]].astype(str).str.strip().mask(is_blank(table[tests[0]])),
        named_columns(table, covariates),
    )
    wide = table[list(dict.fromkeys([key, when, *(name for name in named if name not in [*tests, *values])]))].copy()
    names, notes = sorted(test.dropna().unique()), Notes.from_content(table.attrs)
    wide = pd.concat([wide, pd.DataFrame({name: table[values[0]].where(test == name) for name in names})], axis=1)
    notes.add(f"Each test in {tests[0]!r} of visits is a covariate, with its values from {values[0]!r}: {names}.")
    for flag in named_columns(table, "ABLFL") if pd.api.types.is_any_real_numeric_dtype(table[when]) else ():
        # CDISC's study days begin at 1.
        if (is_baseline := (table[flag] == "Y") & table[when].between(0, 1, "right")).any():
            wide[when] = table[when].mask(is_baseline, 0)
            notes.add(f"{is_baseline.sum():,} values on the first day are marked in {flag!r}, and are those at time 0.")
    labels = table[tests[-1]].astype(str).groupby(test).first().to_dict() if len(tests) > 1 else {}
    wide.attrs = table.attrs | notes.to_content() | {"variable_labels": table.attrs.get("variable_labels", {}) | labels}
    return wide
