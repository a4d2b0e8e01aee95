"""Writes the keys, tokens and state that a server or an agent keeps for itself."""

import os
from pathlib import Path


def replace_file(file: Path, content: bytes) -> None:
    """Whole or not at all, and on disk when it returns. Only its owner can read the result."""
    temporary = file.with_name(f"{file.name}.new")
    with open(temporary, "wb", opener=lambda path, flags: os.open(path, flags, 0o600)) as stream:
        stream.write(content)
        stream.flush()
        os.fsync(stream.fileno())
    temporary.replace(file)
    folder = os.open(file.parent, os.O_RDONLY | os.O_DIRECTORY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)
