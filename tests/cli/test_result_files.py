import importlib

import pandas as pd
from hydra import compose, initialize_config_module

from tse_jax.io.results import read_dataset


def estimate(out, *overrides):
    keys = ["network=case9", "redundancy=full", "pmu=none", f"out='{out}'", *overrides]
    with initialize_config_module("tse_jax.conf", version_base="1.3"):
        config = compose("estimate", keys)
    importlib.import_module("tse_jax.cli.estimate").run(config)


def test_csv_is_written_on_request_and_never_left_stale(tmp_path):
    estimate(tmp_path, "csv=true")
    result = read_dataset(tmp_path / "estimate.nc")
    for file, name in {"buses": "vm", "branches": "p_from", "sensors": "residual"}.items():
        table = pd.read_csv(tmp_path / f"estimate_{file}.csv", float_precision="round_trip")
        assert table[name].tolist() == result[name].values[0].tolist()
    estimate(tmp_path)
    assert not list(tmp_path.glob("estimate_*.csv"))
    assert "<h1>Estimate of case9</h1>" in (tmp_path / "report.html").read_text(encoding="utf-8")
