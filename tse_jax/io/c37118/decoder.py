"""Bytes in, phasors out, with a count of everything that could not be used."""

from dataclasses import dataclass

from tse_jax.io.c37118.configuration import Configuration, decode_configuration
from tse_jax.io.c37118.data import Layout, Phasors
from tse_jax.io.c37118.framing import CFG1, CFG2, DATA, Frame, Splitter

# Bounds memory. A connection carries one stream, and a recording a few.
MOST_STREAMS = 256


@dataclass
class Counts:
    data_frames: int = 0  # decoded
    configuration_frames: int = 0
    configuration_changes: int = 0
    other_frames: int = 0  # header, command and CFG-3
    corrupt_frames: int = 0  # wrong checksum, cut short, or a stretch of garbage
    skipped_bytes: int = 0
    malformed_frames: int = 0  # configurations that contradict themselves
    unconfigured_frames: int = 0  # data that no known configuration describes
    invalid_phasors: int = 0
    unsynchronised_phasors: int = 0
    absent_phasors: int = 0


@dataclass
class _Stream:
    layout: Layout
    kind: int  # CFG1 or CFG2
    change_flag: bool | None = None  # as in the last data frame since the configuration


class Decoder:
    """Decodes a stream that is fed in pieces of any size. No input makes it raise."""

    def __init__(self) -> None:
        self.counts = Counts()
        self.wants_configuration = True  # none yet, or the data suggest that it has changed
        self._splitter = Splitter()
        self._streams: dict[int, _Stream] = {}

    @property
    def configurations(self) -> list[Configuration]:
        """The one in force for each stream."""
        return [stream.layout.configuration for stream in self._streams.values()]

    def feed(self, data: bytes) -> list[Phasors]:
        """The data frames that these bytes complete."""
        decoded = []
        for frame in self._splitter.feed(data):
            if frame.kind in (CFG1, CFG2):
                self._configure(frame)
            elif frame.kind != DATA:
                self.counts.other_frames += 1
            elif phasors := self._decode(frame):
                decoded.append(phasors)
        self._count_garbage()
        return decoded

    def finish(self) -> None:
        """End of file or of a connection. The next one has to bring its own configuration."""
        self._splitter.finish()
        self._count_garbage()
        self._streams.clear()
        self.wants_configuration = True

    def _configure(self, frame: Frame) -> None:
        configuration, known = decode_configuration(frame), self._streams.get(frame.stream)
        # CFG-1 lists what a device could send, so it never overrules CFG-2, what it does send.
        overruled = known is not None and (frame.kind, known.kind) == (CFG1, CFG2)
        self.counts.malformed_frames += configuration is None
        self.counts.configuration_frames += configuration is not None
        if overruled:
            return
        self._streams.pop(frame.stream, None)
        self.wants_configuration = configuration is None or frame.kind == CFG1
        if configuration is None:
            return
        if known and known.layout.configuration == configuration:
            layout = known.layout
        else:
            layout = Layout(configuration)
            self.counts.configuration_changes += known is not None and known.kind == frame.kind
        self._streams[frame.stream] = _Stream(layout, frame.kind)
        if len(self._streams) > MOST_STREAMS:
            del self._streams[next(iter(self._streams))]

    def _decode(self, frame: Frame) -> Phasors | None:
        stream = self._streams.get(frame.stream)
        if stream is None or stream.layout.size != len(frame.body):
            self.counts.unconfigured_frames += 1
            self.wants_configuration = True
            return None
        phasors, faults = stream.layout.decode(frame)
        # Version 1 raises the flag after a change; version 2 before it, and drops it after.
        if stream.change_flag not in (None, faults.configuration_change):
            self.wants_configuration = True
        stream.change_flag = faults.configuration_change
        self.counts.data_frames += 1
        self.counts.invalid_phasors += faults.invalid
        self.counts.unsynchronised_phasors += faults.unsynchronised
        self.counts.absent_phasors += faults.absent
        return phasors

    def _count_garbage(self) -> None:
        self.counts.corrupt_frames = self._splitter.corrupt_frames
        self.counts.skipped_bytes = self._splitter.skipped_bytes
