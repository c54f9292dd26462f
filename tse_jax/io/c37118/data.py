"""Data frames: phasors in volts and amperes, and whether each may be used."""

import struct
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tse_jax.errors import InputError
from tse_jax.io.c37118.configuration import (
    FLOAT_ANALOGS,
    FLOAT_FREQUENCY,
    FLOAT_PHASORS,
    POLAR,
    Configuration,
    Station,
)
from tse_jax.io.c37118.framing import DATA, Frame, pack

# Bits of a station's STAT word.
_DATA_ERROR = 0xC000  # PMU error, test mode, or filler from a concentrator
_BAD_TIME = 0x3000  # out of sync, or stamped on arrival
_CONFIGURATION_CHANGE = 0x0400
_TIME_ERROR_UNKNOWN = 0x01C0  # all three set: over 10 ms or unknown; version 2 only

_CLOCK_FAILURE = 0xF  # the frame's time quality code
_ABSENT = -0x8000  # the integer for NaN
_ANGLE_UNIT = 1e-4


class Phasors(NamedTuple):
    """One data frame. Entry ``k`` of each array belongs to ``configuration.names[k]``."""

    time: float  # seconds since 1970, UTC
    configuration: Configuration
    magnitude: NDArray[np.float64]  # rms volts, phase to neutral, or amperes
    angle: NDArray[np.float64]  # radians
    valid: NDArray[np.bool_]  # where false, magnitude and angle mean nothing


class Faults(NamedTuple):
    """What a frame says against itself. A phasor counts under the first cause that applies."""

    invalid: int
    unsynchronised: int
    absent: int
    configuration_change: bool


class Layout:
    """Where the numbers lie in the data frames of one configuration."""

    def __init__(self, configuration: Configuration) -> None:
        self.configuration = configuration
        stations = configuration.stations
        counts = np.array([len(station.channels) for station in stations], dtype=int)
        self._struct = struct.Struct(">" + "".join(map(_fields, stations)))
        self.size = self._struct.size
        self._station = np.repeat(np.arange(len(stations)), counts)
        # A station's numbers are its STAT word, then a pair for each phasor.
        self._stat = np.arange(len(stations)) + 2 * (np.cumsum(counts) - counts)
        self._first = 2 * np.arange(counts.sum()) + self._station + 1
        form = np.array([station.format for station in stations], dtype=int)[self._station]
        self._polar, self._integer = form & POLAR != 0, form & FLOAT_PHASORS == 0
        self._scale = np.where(self._integer, [c.scale for c in configuration.channels], 1.0)
        self._angle_scale = np.where(self._integer, _ANGLE_UNIT, 1.0)

    def decode(self, frame: Frame) -> tuple[Phasors, Faults]:
        numbers = np.array(self._struct.unpack(frame.body), dtype=float)
        a, b = numbers[self._first], numbers[self._first + 1]
        with np.errstate(invalid="ignore"):  # NaN is how a sender says "absent"
            magnitude = np.where(self._polar, a, np.hypot(a, b)) * self._scale
            angle = np.where(self._polar, b * self._angle_scale, np.arctan2(b, a))
        absent = ~(np.isfinite(magnitude) & np.isfinite(angle) & (magnitude >= 0))
        absent |= self._integer & ((a == _ABSENT) | (b == _ABSENT) | (self._scale == 0))

        stat = numbers[self._stat].astype(int)
        invalid = (stat & _DATA_ERROR != 0)[self._station]
        untimed = self._untimed(frame, stat)[self._station] & ~invalid
        absent &= ~(invalid | untimed)
        counts = (int(np.count_nonzero(cause)) for cause in (invalid, untimed, absent))
        faults = Faults._make([*counts, bool((stat & _CONFIGURATION_CHANGE).any())])
        time = frame.second + (frame.fraction & 0xFFFFFF) / self.configuration.time_base
        valid = ~(invalid | untimed | absent)
        return Phasors(time, self.configuration, magnitude, angle, valid), faults

    def encode(self, time: float, phasors: ArrayLike, stat: ArrayLike = 0) -> bytes:
        """A frame of complex ``phasors``. One that is NaN, or too large, is sent as absent."""
        c, values = self.configuration, np.asarray(phasors, dtype=complex)
        if values.shape != self._first.shape:
            raise InputError(f"give {len(self._first)} phasors a frame, not shape {values.shape}")
        if not 0 <= time < 2**32 - 1:
            raise InputError(f"C37.118 cannot carry the time {time}; give seconds since 1970")
        with np.errstate(all="ignore"):
            a = np.where(self._polar, abs(values), values.real) / self._scale
            b = np.where(
                self._polar, np.angle(values) / self._angle_scale, values.imag / self._scale
            )
        a, b = (np.where(self._integer, x.round(), x) for x in (a, b))
        largest = np.where(self._integer, np.where(self._polar, 0xFFFF, 0x7FFF), 3.4e38)
        fits = (abs(a) <= largest) & (abs(b) <= largest)
        absent = np.where(self._integer, _ABSENT, np.nan)

        numbers = np.zeros(len(self._stat) + 2 * len(a))
        numbers[self._stat] = stat
        numbers[self._first] = np.where(fits, a, np.where(self._integer & self._polar, 0, absent))
        numbers[self._first + 1] = np.where(fits, b, absent)
        # struct takes an int for a float field, but not the other way round.
        body = self._struct.pack(*(int(x) if x.is_integer() else x for x in numbers.tolist()))
        whole, part = divmod(time, 1)
        carry, ticks = divmod(round(part * c.time_base), c.time_base)
        return pack(Frame(DATA, c.version, c.stream, int(whole) + carry, ticks, body))

    def _untimed(self, frame: Frame, stat: NDArray[np.int64]) -> NDArray[np.bool_]:
        quality, ticks = divmod(frame.fraction, 1 << 24)
        if quality & 0xF == _CLOCK_FAILURE or ticks >= self.configuration.time_base:
            return np.ones(len(stat), dtype=bool)
        unknown = (stat & _TIME_ERROR_UNKNOWN == _TIME_ERROR_UNKNOWN) & (frame.version >= 2)
        return (stat & _BAD_TIME != 0) | unknown


def _fields(station: Station) -> str:
    form = station.format
    pair = "ff" if form & FLOAT_PHASORS else "Hh" if form & POLAR else "hh"
    frequency = 8 if form & FLOAT_FREQUENCY else 4
    analogs = station.n_analog * (4 if form & FLOAT_ANALOGS else 2)
    return f"H{pair * len(station.channels)}{frequency + analogs + 2 * station.n_digital}x"
