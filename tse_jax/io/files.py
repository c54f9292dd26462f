"""Open a user's file: decompress it, hold it to a size, and decode it."""

import codecs
import gzip
import io
import os
import re
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from tse_jax import limits
from tse_jax.errors import InputError

UNDECODED = re.compile("[\udc80-\udcff]")
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def as_path(source: Any, expected: str) -> Path:
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"expected {expected}, not {type(source).__name__}")
    return Path(os.path.expanduser(source))


def check_size(name: object, size: int, limit: int) -> None:
    if size > limit:
        raise InputError(
            f"{name}: holds more than the limit of {limit / 2**20:,.0f} MiB, counted after "
            "decompression; split it or cut it down"
        )


class _Limited(io.RawIOBase):
    """Counts bytes as they come, since a compressed file can misstate its size."""

    def __init__(self, stream: Any, path: Path, limit: int) -> None:
        self.stream, self.path, self.limit, self.size = stream, path, limit, 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        try:
            count = self.stream.readinto(buffer)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(
                f"{self.path}: damaged or cut short ({error}); copy it again"
            ) from None
        self.size += count
        check_size(self.path, self.size, self.limit)
        return count


@contextmanager
def open_bytes(path: Path, limit: int) -> Iterator[io.BufferedReader]:
    """The content of a file, gzipped or not, whatever its name."""
    with ExitStack() as stack:
        try:
            file = stack.enter_context(path.open("rb"))
        except FileNotFoundError:
            raise InputError(f"{path}: no such file; check the path") from None
        except (OSError, ValueError) as error:
            cause = getattr(error, "strerror", error)
            raise InputError(f"{path}: cannot be read ({cause}); check the path") from None
        check_size(path, os.fstat(file.fileno()).st_size, limit)
        stream = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
        yield io.BufferedReader(_Limited(stream, path, limit), 2**16)


def read_whole(path: Path) -> bytes:
    with open_bytes(path, limits.MAX_WHOLE_FILE_BYTES) as stream:
        return stream.read()


def first_bytes(path: Path) -> bytes:
    with open_bytes(path, limits.MAX_FILE_BYTES) as stream:
        return stream.read(512)


def is_netcdf(head: bytes) -> bool:
    return head.startswith((b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05"))


def marked_encoding(head: bytes) -> str | None:
    """The encoding that the first bytes prove: by a mark, or by the zero bytes of UTF-16."""
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    even, odd = head[:512:2].count(0), head[1:512:2].count(0)
    if max(even, odd) > max(len(head[:512]) / 8, 4 * min(even, odd)):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def as_western(text: str) -> str:
    """Read the lines that were not UTF-8 as Windows-1252."""
    return "\n".join(
        line.encode(errors="surrogateescape").decode("cp1252", "replace")
        if UNDECODED.search(line)
        else line
        for line in text.split("\n")
    )


def decode(content: bytes) -> str:
    """The text of a whole file, with one kind of line end."""
    if encoding := marked_encoding(content):
        text = content.decode(encoding, "replace")
    else:
        try:
            text = content.decode()
        except UnicodeDecodeError:
            text = as_western(content.decode(errors="surrogateescape"))
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
