"""``scenario``: a truth trajectory from the long-term simulator."""

from importlib.resources import files
from typing import Any

import xarray as xr
from omegaconf import OmegaConf

from tse_jax.errors import InputError
from tse_jax.io.networks import read_network
from tse_jax.simulation.longterm import simulate_scenario
from tse_jax.simulation.scenario import Scenario


def scenario(network: Any, preset: str = "ramp", **keys: Any) -> xr.Dataset:
    """Simulate a preset of ``conf/scenario``, with any of its ``keys`` replaced.

    The result is a ``truth`` for ``simulate``, ``monte_carlo``, ``tune`` and ``track``.
    docs/simulation.md lists the keys, such as ``duration`` and ``events``.
    """
    return simulate_scenario(read_network(network), Scenario.from_config(_keys(preset) | keys))


def _keys(preset: str) -> dict[str, Any]:
    """A preset's keys over those of the presets that it builds on."""
    folder = files("tse_jax.conf") / "scenario"
    names = sorted(file.name.removesuffix(".yaml") for file in folder.iterdir())
    if preset not in names:
        raise InputError(f"unknown scenario {preset!r}; choose one of {', '.join(names)}")
    own: Any = OmegaConf.to_container(OmegaConf.create((folder / f"{preset}.yaml").read_text()))
    bases = [_keys(base) for base in own.pop("defaults", []) if base != "_self_"]
    return {key: value for keys in (*bases, own) for key, value in keys.items()}
