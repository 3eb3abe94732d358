"""The tipping point analysis."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes

from torchtmle.errors import suggests_keywords
from torchtmle.plots import canvas, selection
from torchtmle.results.result import Result
from torchtmle.results.wording import intervention_name


@suggests_keywords
def tipping_point(result: Result, *, intervention: str | None = None, ax: Axes | None = None) -> Axes:
    """The difference, with its interval, as the hazard after censoring is multiplied in one arm at a time.

    It shows the latest `result.tipping_point()`, or else the default one. The extremes 0 and infinity stand apart.

    Parameters
    ----------
    intervention
        The one compared with the reference. By default the first.
    ax
        As in `curves`.
    """
    selection.check_result(result)
    table = result.diagnostics["tipping_point"] if "tipping_point" in result.diagnostics else result.tipping_point()
    table, config = selection.with_label(table, "intervention", intervention), result.config
    given = table[["delta", "reference_delta"]].to_numpy()
    finite = np.append(given[(given > 0) & np.isfinite(given)], [0.5, 2.0])
    ends = finite.min() / 3, finite.max() * 3
    first, entries = table.iloc[0], list[canvas.Entry]()
    with canvas.drawing(ax) as ax:
        canvas.reference_line(ax, 0.0)
        sides = [("delta", "reference_delta", first["intervention"]), ("reference_delta", "delta", first["reference"])]
        for place, (varied, held, name) in enumerate(sides):
            rows, style = table[table[held] == 1].sort_values(varied), canvas.look(1 - place)
            style["markersize"] = 3.5
            at, inner = rows[varied].clip(*ends), rows[varied].between(*ends)
            ax.plot(at[inner], rows["estimate"][inner], gid="estimate", **style)
            ax.fill_between(
                at[inner], rows["lower"][inner], rows["upper"][inner], color=style["color"], alpha=0.15, lw=0
            )
            apart = at[~inner] * (1.06 if place else 0.94)
            ax.vlines(apart, rows["lower"][~inner], rows["upper"][~inner], color=style["color"], gid="extreme")
            ax.scatter(apart, rows["estimate"][~inner], 14, color=style["color"], marker=style["marker"])
            entries.append((canvas.swatch(**style), f"multiplied under {intervention_name(name, config)}"))
            for delta in rows.loc[rows["tipping"] & inner, varied]:
                ax.axvline(delta, color=style["color"], linestyle=":", gid="tipping")
                entries.append((canvas.swatch(color=style["color"], linestyle=":"), f"tips at {delta:.3g}"))
        ax.set_xscale("log")
        powers = np.arange(np.ceil(np.log2(finite.min())), np.log2(finite.max()) + 1e-9)
        ticks = 2 ** powers[powers % max(1, len(powers) // 5) == 0]
        labels = [f"{tick:.0f}" if tick >= 1 else f"1/{1 / tick:.0f}" for tick in ticks]
        ax.set_xticks([ends[0], *ticks, ends[1]], ["0", *labels, "∞"])
        ax.minorticks_off()
        title = selection.title_of(table, config, selection.when(table, config))
        canvas.name_axes(
            ax, f"{title}: informative censoring", "Hazard after censoring, relative to before", "Difference"
        )
        canvas.legend(ax, entries)
    return ax
