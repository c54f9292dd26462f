"""What the pages of a track and of a static estimate share: voltages, the map, branch loading."""

import base64
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from tse_jax.grid.admittance import terminals
from tse_jax.grid.network import Network
from tse_jax.grid.topology import NO_SWITCHING, Switching
from tse_jax.report import page
from tse_jax.report.layout import graph_layout

MOST_CELLS = 200_000  # steps times buses that a page holds of each variable
MOST_BRANCHES = 15
CELLS_IN_A_BLOCK = 2**19
SERIES = ("vm", "va", "vm_sigma", "va_sigma", "vm_true", "va_true")
MISSING = 2**16 - 1

CONTROLS = """<div class="controls"><label>Bus <select id="bus"></select></label>
<label>Show <select id="quantity"><option value="vm">magnitude (pu)</option>
<option value="va">angle (degrees)</option></select> <output id="value"></output></label>
<label id="clock">Time <input id="step" type="range" min="0" step="1"> <output id="now"></output>
</label></div><div id="series"></div><div id="map"></div><div id="profile"></div>"""


class Loading(NamedTuple):
    peak: np.ndarray  # (stretch, branch): the largest apparent power at either end, in MVA
    step: np.ndarray  # (branch,): the step of each branch's highest
    closed: np.ndarray  # (stretch, branch): at the first step of each


def grid_sections(result: xr.Dataset, network: Network, changes: Switching = NO_SWITCHING) -> str:
    """``changes`` has for its times the first step at which each holds."""
    steps = result.sizes["time"]
    most = int(np.clip(MOST_CELLS // result.sizes["bus"], 2, page.MOST_STEPS))
    kept = page.stretches(steps, most)
    loading = branch_loading(result, network, changes, kept)
    words = "Choose a bus, or click one. The map is laid out from the graph, not from geography. "
    words += "Open branches are dashed, those past their rating red, buses with no estimate grey."
    if len(kept) < steps:
        words += (
            f" Thinned: the page holds {len(kept):,} of {steps:,} steps, and the range of each "
            "magnitude between them. estimate.nc has every step."
        )
    data = page.script(_explorer(result, network, kept, loading), 'id="grid"')
    return page.section("Voltages", page.note(words), CONTROLS, data) + page.section(
        "Branch loading", *_loading_parts(result, network, kept, loading)
    )


def branch_loading(
    result: xr.Dataset, network: Network, changes: Switching, kept: np.ndarray
) -> Loading:
    """Over every step, so that thinning hides no overload. NaN where an end has no estimate."""
    t, count, vm, va = terminals(network), network.n_branch, result.vm.values, result.va.values
    column = _columns(result, network)
    peak, closed = np.full((len(kept), count), np.nan), np.zeros((len(kept), count), bool)
    highest, at = np.full(count, -1.0), np.zeros(count, int)
    size = max(1, CELLS_IN_A_BLOCK // max(count, network.n_bus))
    for start in range(0, len(vm), size):
        step = np.arange(start, min(start + size, len(vm)))
        voltage = (vm[step] * np.exp(1j * np.radians(va[step])))[:, column]
        voltage[:, column < 0] = np.nan
        ends = abs(t.powers(voltage))
        state = _in_service(network, changes, step)
        power = np.where(state, np.maximum(ends[:, :count], ends[:, count:]), 0) * network.base_mva
        stretch, first = np.unique(np.searchsorted(kept, step, "right") - 1, return_index=True)
        peak[stretch] = np.fmax(peak[stretch], np.fmax.reduceat(power, first))
        closed[np.isin(kept, step)] = state[np.isin(step, kept)]
        power = np.nan_to_num(power, nan=-1)
        at = np.where(power.max(0) > highest, start + power.argmax(0), at)
        highest = np.maximum(highest, power.max(0))
    return Loading(peak, at, closed)


def _ratings(network: Network) -> np.ndarray:
    """In MVA; NaN where there is none."""
    rating = network.branches.rating * network.base_mva
    known = (rating > 0) & np.isfinite(rating)
    return np.where(known, rating, np.nan)


def _columns(result: xr.Dataset, network: Network) -> np.ndarray:
    """Each of the model's buses in the result; -1 for one that the model added."""
    column = np.full(network.n_bus, -1)
    column[_nodes(result, network)] = np.arange(result.sizes["bus"])
    return column


def _nodes(result: xr.Dataset, network: Network) -> np.ndarray:
    return np.array([network.bus_index[label] for label in result.bus.values.tolist()])


def _in_service(network: Network, changes: Switching, step: np.ndarray) -> np.ndarray:
    state = np.tile(network.branches.in_service, (len(step), 1))
    for first, branch, closed in zip(*changes, strict=True):
        state[max(int(first) - step[0], 0) :, branch] = closed
    return state


def _explorer(
    result: xr.Dataset, network: Network, kept: np.ndarray, loading: Loading
) -> dict[str, Any]:
    b, vm, time = network.branches, result.vm.values, result.time.values
    position = graph_layout(network.n_bus, b.from_bus, b.to_bus)
    series = {name: result[name].values[kept] for name in SERIES if name in result}
    low, high = np.fmin.reduceat(vm, kept), np.fmax.reduceat(vm, kept)
    if len(kept) < len(vm):
        series |= {"vm_low": low, "vm_high": high}
    if "vm_true" in series:
        live = series["vm_true"] > 0
        series |= {name: np.where(live, series[name], np.nan) for name in ("vm_true", "va_true")}
    # The page opens on the bus whose magnitude moves most, or in one snapshot on the lowest.
    interest = np.fmax.reduce(high) - np.fmin.reduce(low) if len(vm) > 1 else -vm[0]
    over = loading.peak > _ratings(network)
    known = np.flatnonzero(np.isfinite(series["vm"]).any(axis=1))
    return {
        "time": time[kept],
        "when": page.when(time[kept]),
        "axis": page.time_axis(time, result.attrs),
        "buses": result.bus.values,
        "bus": np.nan_to_num(interest, nan=-np.inf).argmax(),
        "step": known[-1] if len(known) else 0,
        "series": {name: packed(values) for name, values in series.items()},
        "node": _nodes(result, network),
        "x": position.real.round(2),
        "y": position.imag.round(2),
        "from": b.from_bus,
        "to": b.to_bus,
        "state": _base64(np.where(loading.closed, 1 + over, 0).astype(np.uint8)),
    }


def packed(values: np.ndarray) -> dict[str, Any]:
    """(step, bus) in 16 bits, over each bus's own range."""
    finite = np.where(np.isfinite(values), values, np.nan)
    low = np.nan_to_num(np.fmin.reduce(finite))
    unit = (np.nan_to_num(np.fmax.reduce(finite)) - low) / (MISSING - 1)
    codes = np.nan_to_num(np.rint((finite - low) / np.where(unit > 0, unit, 1)), nan=MISSING)
    parts = {"low": low.astype("<f4"), "unit": unit.astype("<f4"), "codes": codes.astype("<u2")}
    return {name: _base64(part) for name, part in parts.items()}


def _base64(values: np.ndarray) -> str:
    return base64.b64encode(values.tobytes()).decode()


def _loading_parts(
    result: xr.Dataset, network: Network, kept: np.ndarray, loading: Loading
) -> list[str]:
    rating = _ratings(network)
    most, rated = np.fmax.reduce(loading.peak), np.isfinite(rating)
    share = 100 * loading.peak / rating if rated.any() else loading.peak
    score, unit = np.fmax.reduce(share), "% of rating" if rated.any() else "MVA"
    top = np.argsort(-score, kind="stable")[: min(MOST_BRANCHES, np.isfinite(score).sum())]
    time, labels = result.time.values, network.branch_labels[top]
    words = "Apparent power at the more loaded end, from the estimated voltages"
    words += f"; the highest over all {len(time):,} steps." if len(time) > 1 else "."
    if rated.any() and not rated.all():
        words += f" Left out for want of a rating: {(~rated).sum():,} of {len(rated):,}."
    if np.isnan(most).any():
        words += f" With no estimate at an end: {np.isnan(most).sum():,}."
    if not len(top):
        return [page.note("No branch has an estimate at both ends.")]
    rows = pd.DataFrame({"branch": labels, "MVA": most[top], "rating (MVA)": rating[top]})
    rows = rows.assign(**{"% of rating": 100 * most[top] / rating[top]}).dropna(axis=1, how="all")
    names = [page.text(label) for label in labels]
    ranks = {"tickvals": np.arange(len(top)), "ticktext": names, "autorange": "reversed"}
    if len(time) == 1:
        colours = np.where(rated[top] & (score[top] > 100), page.RED, page.BLUE)
        trace = {"type": "bar", "orientation": "h", "x": score[top], "marker": {"color": colours}}
        x = page.axis(unit)
    else:
        rows["at"], x = page.when(time[loading.step[top]]), page.time_axis(time, result.attrs)
        trace = {"type": "heatmap", "x": time[kept], "z": share[:, top].T.round(2), "zmin": 0}
        trace |= {"colorscale": "YlOrRd", "reversescale": True, "hoverinfo": "x+z"}
        trace |= {"colorbar": {"title": {"text": unit, "side": "right"}, "thickness": 12}}
        trace |= {"zmax": max(100, score[top[0]]) if rated.any() else score[top[0]]}
    chart = page.chart([trace], x, ranks | {"showgrid": False}, height=90 + 24 * len(top))
    return [page.note(words), page.beside(chart, page.table(rows))]
