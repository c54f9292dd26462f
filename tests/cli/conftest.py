import sys
import warnings

import pytest

from tse_jax.cli.main import main


@pytest.fixture(scope="session")
def tse():
    """Run ``tse`` with the words of a command line, in this process."""

    def run(*words):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(sys, "argv", ["tse", *words])
            patch.setattr(warnings, "formatwarning", warnings.formatwarning)  # to restore it
            patch.setenv("HYDRA_FULL_ERROR", "1")
            main()

    return run
