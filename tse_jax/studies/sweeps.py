"""The results of a sweep's jobs as one dataset, with the swept keys as dimensions."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import pandas as pd
import xarray as xr

from tse_jax.studies.statistics import conclude, merge

Job = tuple[Mapping[str, Any], xr.Dataset]  # the keys that were set, and the tally


def combine(jobs: Sequence[Job]) -> xr.Dataset:
    """Jobs that differ in ``shard`` alone make one study. Values keep the order of the jobs."""
    keys = [
        key
        for key in jobs[0][0]
        if key != "shard" and len({str(settings[key]) for settings, _ in jobs}) > 1
    ]
    return _stack(jobs, keys).assign_attrs(swept=" ".join(keys))


def _stack(jobs: Sequence[Job], keys: list[str]) -> xr.Dataset:
    if not keys:
        shards = {settings.get("shard"): tally for settings, tally in jobs}
        return conclude(merge(list(shards.values())))
    key, groups = keys[0], dict[Any, list[Job]]()
    numbers = all(isinstance(s[key], Real) and not isinstance(s[key], bool) for s, _ in jobs)
    for job in jobs:
        groups.setdefault(job[0][key] if numbers else _label(job[0][key]), []).append(job)
    # Where studies differ in their sensors, times or runs, each is NaN at those that it lacks.
    return xr.concat(
        [_stack(group, keys[1:]) for group in groups.values()],
        pd.Index(list(groups), name=key),
        data_vars="all",
        join="outer",
        combine_attrs="drop_conflicts",
    )


def _label(value: Any) -> str:
    """As the value is typed on the command line."""
    if value is None or isinstance(value, bool):
        return {None: "null", True: "true", False: "false"}[value]
    return f"[{','.join(map(_label, value))}]" if isinstance(value, list) else str(value)
