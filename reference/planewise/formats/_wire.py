"""The primitives of ClickHouse's binary formats."""

from typing import Any

from planewise.formats import FormatError


def varint(number: int) -> bytes:
    """Encode an unsigned LEB128 number: seven bits a byte, lowest first."""
    encoded = bytearray()
    while number >= 0x80:
        encoded.append(number & 0x7F | 0x80)
        number >>= 7
    return bytes([*encoded, number])


def string(text: str) -> bytes:
    """Encode a string behind its length."""
    encoded = text.encode()
    return varint(len(encoded)) + encoded


class Cursor:
    """Reads bytes from the front, and never past the end."""

    def __init__(self, what: str, data: Any) -> None:
        try:
            self.data = memoryview(data).cast("B")
        except TypeError:
            raise TypeError(f"{what} must be bytes, not {type(data).__name__}") from None
        self.what = what
        self.position = 0

    @property
    def left(self) -> int:
        """Bytes not yet read."""
        return len(self.data) - self.position

    def take(self, size: int) -> memoryview:
        """Read some bytes."""
        if size > self.left:
            raise self.error(f"it is cut short: {size:,} bytes are needed and {self.left:,} left")
        self.position += size
        return self.data[self.position - size : self.position]

    def varint(self) -> int:
        """Read an unsigned LEB128 number."""
        number = 0
        for shift in range(0, 64, 7):
            (byte,) = self.take(1)
            number |= (byte & 0x7F) << shift
            if byte < 0x80:
                return number
        raise self.error("a length has more than 64 bits")

    def string(self) -> str:
        """Read a string behind its length."""
        return bytes(self.take(self.varint())).decode(errors="replace")

    def error(self, reason: str) -> FormatError:
        """Return the error to raise about the present position."""
        return FormatError(f"bad {self.what} at byte {self.position:,}: {reason}")
