"""``report.html`` of ``tse estimate``."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from tse_jax.estimation.dataset import CRITICAL, REJECTED, STATUS, SUSPECT
from tse_jax.grid.network import Network
from tse_jax.report import page
from tse_jax.report.page_grid import grid_sections
from tse_jax.report.page_track import convergence

MOST_POINTS = 3000
VERDICTS = {"rejected": REJECTED, "suspect": SUSPECT, "critical": CRITICAL}


def estimate_page(
    result: xr.Dataset,
    network: Network,
    path: str | Path,
    *,
    truth: xr.Dataset | None = None,
    lines: Sequence[str] = (),
) -> None:
    """``result`` runs over ``time``; ``truth`` holds ``vm`` and ``va`` over ``bus``."""
    if truth is not None:
        exact = {f"{name}_true": truth[name].broadcast_like(result.vm) for name in ("vm", "va")}
        result = result.assign(exact)
    parts = [
        *(f"<p>{page.text(line)}</p>" for line in lines),
        grid_sections(result, network),
        page.section("Suspect sensors", *_residuals(result)),
        page.section("Convergence", *_fit(result)),
    ]
    page.write_page(path, f"Estimate of {network.name}", parts, result.attrs)


def _residuals(result: xr.Dataset) -> list[str]:
    if "verdict" not in result:
        return [page.note("The readings were not tested; bad_data=true does that.")]
    score, names = np.fmax.reduce(result.normalised_residual.values), result.sensor.values
    rows = pd.DataFrame({"sensor": names, "normalised residual": score})
    for name, code in VERDICTS.items():
        rows[name] = (result.verdict.values == code).sum(axis=0)
    rows = rows.sort_values(["rejected", "suspect", "normalised residual"], ascending=False)
    drawn, traces = rows.dropna().head(MOST_POINTS), []
    kind = np.select([drawn.rejected > 0, drawn.suspect > 0], ["rejected", "suspect"], "used")
    for name, colour in (("used", page.GREY), ("suspect", page.AMBER), ("rejected", page.RED)):
        if len(at := drawn.index[kind == name].to_numpy()):
            traces.append(page.points(at + 1, score[at], names[at], name, colour))
    y = page.axis("normalised residual", type="log" if (score > 30).any() else "linear")
    chart = page.chart(traces, page.axis("sensor, by its row in the table"), y, height=400)
    words = "Each sensor's largest normalised residual, and the snapshots with each verdict."
    words += f" Thinned: the {MOST_POINTS:,} worst are drawn." * (len(rows.dropna()) > MOST_POINTS)
    return [page.note(words), page.beside(chart, page.table(rows, 15))]


def _fit(result: xr.Dataset) -> list[str]:
    names = ("status", "iterations", "objective", "degrees_of_freedom", "p_value")
    rows = pd.DataFrame({n.replace("_", " "): result[n].values for n in names if n in result})
    rows["status"] = np.char.replace(np.array(STATUS), "_", " ")[result.status.values]
    if len(rows) == 1:
        return [page.table(rows)]
    rows.insert(0, "time", page.when(result.time.values))
    kept = page.stretches(len(rows))
    words = f"Thinned: each point is the highest of up to {np.diff(kept).max()} snapshots."
    flawed = page.table(rows[rows.status != "ok"], empty="Every snapshot is ok.")
    return [page.note(words * (len(kept) < len(rows))), convergence(result, kept), flawed]
