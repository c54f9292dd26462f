"""pyc37 is an independent implementation: it decodes for comparison, and it sends."""

import subprocess
import sys
import time

import numpy as np
import pytest

from tse_jax.io.c37118.client import Client
from tse_jax.io.c37118.commands import SEND_CFG2, TURN_OFF, TURN_ON, encode_command
from tse_jax.io.c37118.configuration import Channel, Configuration, Station, encode_configuration
from tse_jax.io.c37118.data import Layout
from tse_jax.io.c37118.decoder import Decoder

peer = pytest.importorskip("pyc37.frame")


def peer_frames(data):
    configuration = None
    while data:
        size = int.from_bytes(data[2:4], "big")
        frame, data = data[:size], data[size:]
        if frame[1] >> 4 == 3:
            configuration = peer.CommonFrame.convert2frame(frame)
        elif frame[1] >> 4 == 0:
            yield peer.CommonFrame.convert2frame(frame, configuration)


def peer_phasors(frame):
    phasors = frame.get_phasors()
    return np.concatenate(phasors) if frame.cfg.get_num_pmu() > 1 else np.array(phasors)


@pytest.mark.parametrize(
    ("file", "n_frames", "n_phasors"),
    [("phasortoolbox_4pmu_stream", 1342, 45), ("pypmu_single", 1, 4), ("pypmu_multi", 1, 8)],
)
def test_public_streams(reference_data, monkeypatch, file, n_frames, n_phasors):
    # pyc37 refuses the recording's user-defined analog units, which have no bearing on phasors.
    monkeypatch.setattr(peer.ConfigFrame1, "_int2anunit", staticmethod(lambda _: (1, "pow")))
    data = (reference_data / "c37118" / f"{file}.bin").read_bytes()
    decoder = Decoder()
    ours, theirs = decoder.feed(data), list(peer_frames(data))
    assert len(ours) == len(theirs) == n_frames
    assert decoder.counts.corrupt_frames == 0
    assert len(set(ours[0].configuration.names)) == n_phasors
    assert all(frame.valid.all() for frame in ours)
    np.testing.assert_allclose(
        [np.column_stack([frame.magnitude, frame.angle]) for frame in ours],
        [peer_phasors(frame) for frame in theirs],
        rtol=1e-14,
    )
    times = [f.get_soc() + f.get_frasec()[0] / f.cfg.get_time_base() for f in theirs]
    assert [frame.time for frame in ours] == times


# Not polar integers (1): pyc37 scales their angle by the magnitude's factor.
@pytest.mark.parametrize("form", [0, 2, 3, 15])
def test_pyc37_reads_what_we_encode(form):
    channels = (Channel("V", False, 10.0), Channel("I", True, 0.5))
    configuration = Configuration(9, (Station("S", 9, channels, form),), version=1)
    sent = np.array([200e3 - 30e3j, -400 + 300j])
    data = encode_configuration(configuration, 1) + Layout(configuration).encode(1e9 + 0.5, sent)
    (frame,) = peer_frames(data)
    magnitude, angle = peer_phasors(frame).T
    np.testing.assert_allclose(magnitude * np.exp(1j * angle), sent, rtol=1e-6)
    assert [kind for _, kind in frame.cfg.get_ph_units()] == ["v", "i"]
    assert frame.get_measurements()["time"] == 1e9 + 0.5


def test_pyc37_reads_our_commands():
    frames = [encode_command(9, command) for command in (SEND_CFG2, TURN_ON, TURN_OFF)]
    read = [peer.CommonFrame.convert2frame(frame).get_command() for frame in frames]
    assert read == ["cfg2", "start", "stop"]


SENDER = """
import collections.abc, logging, sys, time
from pyc37.frame import ConfigFrame2, DataFrame
from pyc37.pmu import Pmu

logging.disable()
pmu = Pmu(pmu_id=9, ip="127.0.0.1", port=0, set_timestamp=False)
cfg = ConfigFrame2(9, 1000000, 1, "Station A", 9, (True, True, True, True), 1, 0, 0, ["VA"],
                   [(1, "v")], [], [], 50, 1, 50)
pmu.set_configuration(cfg)
pmu.run()
print(pmu.socket.getsockname()[1], flush=True)
while not pmu.clients:
    time.sleep(0.01)
for k in range(1, 6):
    pmu.send(DataFrame(9, 0, [(1000.0 * k, 0.25)], 0, 0, [], [], cfg, 1700000000, 20000 * k))
sys.stdin.read()
pmu.stop()
"""


def test_pyc37_as_the_sender():
    pytest.importorskip("psutil")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", SENDER], **pipes) as sender:
        frames, end = [], time.monotonic() + 30
        with Client("127.0.0.1", int(sender.stdout.readline()), stream=9, stall=30) as client:
            while len(frames) < 5 and time.monotonic() < end:
                frames += client.poll(0.1)
    assert [(f.magnitude[0], f.angle[0]) for f in frames] == [(k * 1e3, 0.25) for k in range(1, 6)]
    assert [round(f.time - 1700000000, 4) for f in frames] == [0.02, 0.04, 0.06, 0.08, 0.1]
    assert frames[0].configuration.names == ("Station_A_9.VA",)
