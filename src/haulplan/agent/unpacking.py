"""Checks a parcel against its digests before any of it goes near a file."""

from typing import NamedTuple

import msgspec
from blake3 import blake3

from haulplan.agent.messages import Kind, Parcel, Piece
from haulplan.agent.problems import PeerError, shown

_DECODER = msgspec.msgpack.Decoder(list[Piece])
_NOTHING = memoryview(b"")


class Arrival(NamedTuple):
    piece: Piece
    content: memoryview | None  # None if a file's piece is only offered


def unpack(parcel: Parcel, payload: bytes | bytearray) -> list[Arrival]:
    if blake3(parcel.pieces).digest() != parcel.digest:
        raise PeerError("a list of files was damaged on the way")
    try:
        pieces = _DECODER.decode(parcel.pieces)
    except msgspec.DecodeError as error:
        raise PeerError(f"a list of files cannot be read ({error})") from None
    arrivals, rest = [], memoryview(payload)
    for piece in pieces:
        entry = piece.entry
        if piece.offset + piece.size_bytes > entry.size_bytes or (entry.size_bytes and not piece.size_bytes):
            raise PeerError(f"a piece lies outside its file {shown(entry.path)}")
        content: memoryview | None = _NOTHING
        if entry.kind is Kind.FILE and parcel.offer and piece.size_bytes:
            content = None
        elif entry.kind is Kind.FILE:
            content, rest = rest[: piece.size_bytes], rest[piece.size_bytes :]
            if len(content) != piece.size_bytes or blake3(content).digest() != piece.digest:
                raise PeerError(f"a piece was damaged on the way {shown(entry.path)}".rstrip())
        arrivals.append(Arrival(piece, content))
    return arrivals
