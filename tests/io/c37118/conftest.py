import numpy as np
import pytest

from tse_jax.io.c37118.configuration import Channel, Configuration, Station, encode_configuration
from tse_jax.io.c37118.data import Layout


class Sample:
    """A small stream whose frame k tells its own number, by its time and by its values."""

    start = 1_700_000_000
    configuration = Configuration(
        7, (Station("North", 11, (Channel("V1"), Channel("I1", is_current=True))),)
    )
    header = encode_configuration(configuration)

    def phasors(self, k):
        return np.array([230e3 + k, 500 + k]) * np.exp(0.01j * k)

    def frame(self, k, stat=0):
        return Layout(self.configuration).encode(self.start + k / 50, self.phasors(k), stat)

    def numbers(self, decoded):
        """Which frames these are, after checking that their values are those sent."""
        numbers = [round((frame.time - self.start) * 50) for frame in decoded]
        for k, frame in zip(numbers, decoded, strict=True):
            value = frame.magnitude * np.exp(1j * frame.angle)
            assert np.allclose(value, self.phasors(k), rtol=1e-6)
        return numbers


@pytest.fixture(scope="session")
def sample():
    return Sample()
