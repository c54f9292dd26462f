"""Read a trajectory."""

import xarray as xr

from tse_jax.io.results import read_dataset


def read_trajectory(source, network):
    data = source if isinstance(source, xr.Dataset) else read_dataset(source)
    data = data.sel(bus=network.buses.label, branch=network.branch_labels)
    data = data.assign({k: data[k].astype(float) for k in ("vm", "va", "freq_dev_hz")})
    return data.assign(in_service=data.in_service.astype(bool))
