"""The bytes of a message: little-endian doubles, with a number before them and a checksum after, if asked for."""

import zlib
from typing import NamedTuple

import numpy as np

from koetc_learn._support.aliases import Array
from koetc_learn.errors import ArgumentError

WIRE = np.dtype("<f8")
CHECKSUM_BYTES = SESSION_BYTES = 4
ENDED_SESSIONS = 8  # that the actuator remembers, to know their late messages
SIGNS_OF_LIFE = 5  # new messages of ended sessions, with none of the present one between, of which the last is obeyed


class Stamp(NamedTuple):
    session: int  # which a sensor draws when its program starts
    sequence: int


class Frame(NamedTuple):
    count: int  # type: ignore[assignment]  # of the doubles
    sequence: bool
    checksum: bool

    @property
    def session_bytes(self) -> int:
        return SESSION_BYTES * (self.sequence and self.checksum)

    @property
    def sequence_bytes(self) -> int:
        """Retries on a dead link would soon use up two."""
        return (4 if self.checksum else 2) * self.sequence

    @property
    def head(self) -> int:
        return self.session_bytes + self.sequence_bytes

    @property
    def size(self) -> int:
        return self.head + self.count * WIRE.itemsize + CHECKSUM_BYTES * self.checksum

    def encoded(self, numbers: Array, stamp: Stamp) -> bytes:
        sizes = self.session_bytes, self.sequence_bytes
        head = b"".join((part % 256**size).to_bytes(size, "little") for part, size in zip(stamp, sizes, strict=True))
        body = head + numbers.astype(WIRE, copy=False).tobytes()
        return body + _checksum(body) if self.checksum else body

    def decoded(self, message: object) -> tuple[Array, Stamp] | None:
        """None for a message that its checksum shows to be damaged."""
        if not isinstance(message, (bytes, bytearray, memoryview)) or not (self.checksum or len(message) == self.size):
            raise ArgumentError(
                f"A message must be None or {self.size} bytes from the sensor side of the same controller, with the "
                "same settings of compact and sequence, and of checksum."
            )
        data = bytes(message)
        if self.checksum and (len(data) != self.size or data[-CHECKSUM_BYTES:] != _checksum(data[:-CHECKSUM_BYTES])):
            return None
        parts = data[: self.session_bytes], data[self.session_bytes : self.head]
        stamp = Stamp._make(int.from_bytes(part, "little") for part in parts)
        return np.frombuffer(data, WIRE, self.count, self.head).copy(), stamp


class Order:
    """Tells new messages from late and repeated ones.

    A session that is unknown ends the present one. It may be a late one itself, so an ended session can come back.
    """

    def __init__(self, frame: Frame) -> None:
        self._turn, self._signs = 256**frame.sequence_bytes, 0
        self._newest: dict[int, int] = {}  # the number of each session, with the present one last

    def takes(self, stamp: Stamp) -> bool:
        (session, sequence), newest = stamp, self._newest
        if session in newest and self._turn > 1:
            # The numbers wrap around, so those in the half turn after the last one count as newer.
            if not 0 < (sequence - newest[session]) % self._turn < self._turn // 2:
                return False
            newest[session], self._signs = sequence, self._signs + 1
            if session != next(reversed(newest)) and self._signs < SIGNS_OF_LIFE:
                return False
        others = [item for item in newest.items() if item[0] != session]
        self._newest, self._signs = dict([*others[-ENDED_SESSIONS:], stamp]), 0
        return True


def _checksum(data: bytes) -> bytes:
    """The CRC-32 of Ethernet and zlib."""
    return zlib.crc32(data).to_bytes(CHECKSUM_BYTES, "little")
