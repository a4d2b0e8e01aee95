"""MonALISA's ApMon datagram: XDR, so big-endian, with strings padded to four bytes."""

import re
import struct
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from haulplan.model.errors import InputError

_VERSION = "2.2.0"  # the first with an instance and a sequence number
_STRING, _FLOAT64 = 0, 5
_NUMBERS = {2: ">i", 3: ">q", 4: ">f", _FLOAT64: ">d"}


@dataclass(frozen=True, slots=True)
class Datagram:
    password: str
    cluster: str
    node: str
    values: Mapping[str, str | float]
    at_s: int | None = None
    instance: int = 0
    sequence: int = 0


def encode(datagram: Datagram) -> bytes:
    parts = [
        _string(f"v:{_VERSION}p:{datagram.password}"),
        struct.pack(">ii", datagram.instance, datagram.sequence),
        _string(datagram.cluster),
        _string(datagram.node),
        struct.pack(">i", len(datagram.values)),
    ]
    for name, value in datagram.values.items():
        is_text = isinstance(value, str)
        parts += [_string(name), struct.pack(">i", _STRING if is_text else _FLOAT64)]
        parts.append(_string(str(value)) if is_text else struct.pack(">d", value))
    if datagram.at_s is not None:
        parts.append(struct.pack(">I", datagram.at_s))
    return b"".join(parts)


def decode(data: bytes) -> Datagram:
    reader = _Reader(data)
    header = re.fullmatch(r"v:(\d{0,9})\.?(\d{0,9}).*?p:(.*)", reader.string(), re.DOTALL | re.ASCII)
    if header is None:
        raise InputError("it is no ApMon datagram")
    is_numbered = (int(header[1] or 0), int(header[2] or 0)) >= (2, 2)
    instance, sequence = (reader.number(">i"), reader.number(">i")) if is_numbered else (0, 0)
    cluster, node, values = reader.string(), reader.string(), {}
    for _ in range(reader.number(">i")):
        name, kind = reader.string(), reader.number(">i")
        if kind != _STRING and kind not in _NUMBERS:
            raise InputError(f"it has a value of the unknown type {kind}")
        values[name] = reader.string() if kind == _STRING else reader.number(_NUMBERS[kind])
    # Read without a sign, the time lasts past 2038.
    at_s = reader.number(">I") if reader.place < len(data) else None
    return Datagram(header[3], cluster, node, values, at_s or None, instance, sequence)


def _string(text: str) -> bytes:
    data = text.encode(errors="replace")
    return struct.pack(">I", len(data)) + data + bytes(-len(data) % 4)


class _Reader:
    def __init__(self, data: bytes) -> None:
        self._data, self.place = data, 0

    def number(self, layout: str) -> Any:
        return struct.unpack(layout, self._take(struct.calcsize(layout)))[0]

    def string(self) -> str:
        length = self.number(">I")
        return self._take(length + -length % 4)[:length].decode(errors="replace")

    def _take(self, size: int) -> bytes:
        self.place += size
        if self.place > len(self._data):
            raise InputError("it is cut short")
        return self._data[self.place - size : self.place]
