"""The files that the demo moves, and the check of their copies."""

import filecmp
import os
import shutil
import stat
import sysconfig
from dataclasses import dataclass
from pathlib import Path

from haulplan.model.errors import InputError
from haulplan.model.units import format_size

_LIBRARY_PARTS = ("asyncio", "email", "encodings", "http", "importlib", "json", "logging", "unittest", "xml")
# Three copies of this much take well under a minute on a small machine.
_MOST_BYTES = 200_000_000
_MOST_FILES = 3000
# Less than this would arrive before there is anything to see.
_LEAST_BYTES = 1_000_000


@dataclass
class Sample:
    folder: Path
    origin: str
    size_bytes: int = 0
    files: int = 0
    left_out: int = 0
    padded: bool = False

    def describe(self) -> str:
        text = f"{self.files} files, {format_size(self.size_bytes)}, from {self.origin}"
        if self.left_out:
            limits = f"{_MOST_FILES} readable files and {format_size(_MOST_BYTES)}"
            text += f" (some left out: the demo takes up to {limits})"
        return text + (" (with one file of padding, so that there is time to watch)" if self.padded else "")


def take_sample(origin: Path | None, target: Path) -> Sample:
    """Copies into `target`, so that no agent ever has the user's own folder as its root."""
    sample = Sample(target, "Python's own library" if origin is None else str(origin))
    target.mkdir(parents=True)
    if origin is None:
        library = Path(sysconfig.get_path("stdlib"))
        for part in _LIBRARY_PARTS:
            _copy_tree(library / part, target / part, sample, skip="__pycache__")
    elif origin.is_dir():
        _copy_tree(origin, target, sample, skip=None)
    else:
        raise InputError(f"{origin} is not a folder")
    if sample.size_bytes < _LEAST_BYTES:
        sample.size_bytes += (target / "haulplan-demo-padding.bin").write_bytes(os.urandom(_LEAST_BYTES))
        sample.files += 1
        sample.padded = True
    return sample


def differences(original: Path, copy: Path) -> list[str]:
    """The entries that are missing, extra or different, compared byte by byte."""
    names = {path.relative_to(top) for top in (original, copy) for path in top.rglob("*")}
    return sorted(str(name) for name in names if not _same(original / name, copy / name))


def _same(first: Path, second: Path) -> bool:
    if first.is_symlink() or second.is_symlink():
        return first.is_symlink() and second.is_symlink() and os.readlink(first) == os.readlink(second)
    if first.is_file() and second.is_file():
        return filecmp.cmp(first, second, shallow=False)
    return first.is_dir() and second.is_dir()


def _copy_tree(origin: Path, target: Path, sample: Sample, skip: str | None) -> None:
    own_folder = sample.folder.resolve()
    for parent, folders, files in os.walk(origin):
        if sample.files >= _MOST_FILES:
            sample.left_out += 1
            return
        here = target / Path(parent).relative_to(origin)
        here.mkdir(parents=True, exist_ok=True)
        links = [name for name in folders if Path(parent, name).is_symlink()]
        # The demo's own folder may lie inside the one that it copies.
        folders[:] = sorted(
            name
            for name in folders
            if name != skip and not own_folder.is_relative_to(Path(parent, name).resolve())
        )
        for name in sorted(files + links):
            if not _copy_file(Path(parent, name), here / name, sample):
                sample.left_out += 1


def _copy_file(origin: Path, target: Path, sample: Sample) -> bool:
    try:
        status = origin.lstat()
        size_bytes = status.st_size if stat.S_ISREG(status.st_mode) else 0
        fits = sample.files < _MOST_FILES and sample.size_bytes + size_bytes <= _MOST_BYTES
        if not fits or not (stat.S_ISREG(status.st_mode) or stat.S_ISLNK(status.st_mode)):
            return False
        shutil.copy2(origin, target, follow_symlinks=False)
    except OSError:
        return False
    sample.files += 1
    sample.size_bytes += size_bytes
    return True
