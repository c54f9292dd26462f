"""Command frames, which a client sends to a PMU or concentrator."""

import time

from tse_jax.io.c37118.framing import COMMAND, Frame, pack

TURN_OFF, TURN_ON, SEND_CFG1, SEND_CFG2 = 1, 2, 4, 5


def encode_command(stream: int, command: int) -> bytes:
    """In version 1, which devices of either version understand."""
    return pack(Frame(COMMAND, 1, stream, int(time.time()), 0, command.to_bytes(2, "big")))


def decode_command(frame: Frame) -> int | None:
    return int.from_bytes(frame.body[:2], "big") if frame.kind == COMMAND else None
