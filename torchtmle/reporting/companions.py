"""What a report shows beside the estimates: the curves over all of follow-up, and the intention to treat."""

from __future__ import annotations

from dataclasses import dataclass, field

from torchtmle.compute.shared import caught_warnings
from torchtmle.errors import TorchTMLEError
from torchtmle.inference.flags import ADVICE
from torchtmle.plots import selection
from torchtmle.results.result import Result, kept_level
from torchtmle.results.wording import deviations

_NAMES = {"curves": "the curves over the whole of follow-up", "intention_to_treat": "the intention-to-treat effect"}


@dataclass
class Companions:
    """`absent` says why, for each table that the result still lacks. `cautions` are what went wrong in making any."""

    absent: dict[str, str] = field(default_factory=dict)
    cautions: list[str] = field(default_factory=list)


def add_companions(result: Result, level: float, refit: bool) -> Companions:
    """Have `result` keep the tables that it lacks at this level, where it can."""
    companions = Companions()
    for name in ["curves", "intention_to_treat"] if deviations(result.config) else ["curves"]:
        if kept_level(result, name) == level:
            continue
        if result.nuisances is None:
            why = f"The result was saved without {_NAMES[name]}, and cannot be fitted again. "
            why += f"Call {name}() before saving a result."
        elif not refit:
            why = f"The report was written with refit=False, and so without {_NAMES[name]}."
        else:
            why = _add(result, name, level, companions.cautions)
        if name not in result.diagnostics:
            companions.absent[name] = why
    return companions


def _add(result: Result, name: str, level: float, cautions: list[str]) -> str:
    """Returns why it failed, or nothing. A further fit must not cost the report of the one that succeeded."""
    failure = ""
    with caught_warnings() as caught:
        try:
            getattr(result, name)(level)
        except TorchTMLEError as error:
            failure = f"It was not possible to estimate {_NAMES[name]}: {error}"
    cautions += dict.fromkeys(f"For {_NAMES[name]}: {warning.message}" for warning in caught)
    cautions += [failure] * bool(failure)
    return failure


def about_curves(result: Result, level: float) -> str:
    """What the kept curves are: how far they go, and which points are targeted."""
    curves, config = result.diagnostics["curves"], result.config
    how, last = config["curves"], selection.time_name(curves["time"].max(), config)
    if how["whole"]:
        text = f"The curves run to {last}, about as long as every arm compared is followed."
    else:
        text = f"The curves stop at {last}, as the models that were given reach no further. Follow-up goes on."
    text += f" The {curves['time'].nunique()} marked times are targeted estimates, and the lines only join them."
    text += " They were targeted together, apart from the estimates in the tables"
    text += ", on models fitted anew to all of follow-up." if how["refitted"] else "."
    if result.summary(level=level)["estimand"].isin(curves["estimand"]).any():
        text += " Stars mark the estimates in the tables, which therefore need not lie on the curves."
    text += " The darker shade holds at each time alone, and the lighter band at all the marked times at once."
    if how["level"] != level:
        text += f" Both are at the {100 * how['level']:g}% level, at which they were kept."
    if flags := set("; ".join(curves.loc[curves["scale"] == "mean", "flag"]).split("; ")) - {""}:
        text += f" Hollow points are flagged: {'; '.join(flag for flag in ADVICE if flag in flags)}."
    return text
