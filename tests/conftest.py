import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings

jax.config.update("jax_enable_x64", True)
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def reference_data():
    """The folder of outside data; tests that need it skip where it is absent."""
    default = Path(__file__).parents[2] / "shared"
    folder = Path(os.environ.get("TSE_REFERENCE_DATA", default)).resolve()
    if not (folder / "nordic").is_dir():
        pytest.skip(f"no reference data in {folder}; set TSE_REFERENCE_DATA")
    return folder
