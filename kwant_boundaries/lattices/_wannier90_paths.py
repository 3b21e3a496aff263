"""Find the files of one run of Wannier90, in a folder or in an archive.

They share a seed name: ``seedname_hr.dat``, ``seedname.win`` and so on. People compress
them, pack them with tar or zip, and add suffixes such as ``_nsymm16`` to their names.
"""

from __future__ import annotations

import contextlib
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from .._checks import listing

#: What Python raises for compressed data that is damaged.
DAMAGE = (
    EOFError,
    OSError,
    lzma.LZMAError,
    zlib.error,
    tarfile.TarError,
    zipfile.BadZipFile,
)
_COMPRESSED = "", ".gz", ".xz", ".bz2"
# A seed name, a kind, and a suffix up to the next dot. WannierTools gives the suffix
# _newcell to a Hamiltonian with other lattice vectors than those of its run.
_NAME = re.compile(
    r"(.*)_(?:hr|tb|centres)(?![a-z]|_newcell)(?:\.dat)?([^.]*).*", re.IGNORECASE
)


class Source(NamedTuple):
    """A file, or one ``member`` of an archive that holds the files ``members``."""

    path: Path
    member: str = ""
    members: tuple[str, ...] = ()

    def __str__(self) -> str:
        return f"{self.path}/{self.member}" if self.member else str(self.path)

    @property
    def name(self) -> str:
        """The name of the file, without its folder."""
        return PurePosixPath(self.member).name or self.path.name

    @property
    def suffix(self) -> str:
        """What has been added to Wannier90's name for the file, but for extensions."""
        return match[2] if (match := _NAME.fullmatch(self.name)) else ""

    @contextlib.contextmanager
    def open(self) -> Iterator[Any]:
        """Open the file as a stream of bytes."""
        with contextlib.ExitStack() as stack:
            if not self.member:
                yield stack.enter_context(self.path.open("rb"))
            elif _is_zip(self.path):
                yield stack.enter_context(zipfile.ZipFile(self.path)).open(self.member)
            else:
                archive = stack.enter_context(tarfile.open(self.path))
                yield archive.extractfile(self.member)

    def beside(self, ending: str) -> Source | None:
        """Return the file with the same seed name and this ending, if there is one."""
        matches = filter(None, map(_NAME.fullmatch, [self.name, self.path.name]))
        for name in (match[1] + ending + z for match in matches for z in _COMPRESSED):
            member = self.member.removesuffix(self.name) + name
            if member in self.members:
                return self._replace(member=member)
            if (path := self.path.with_name(name)).is_file():
                return Source(path)
        return None


def find(path: Path, *kinds: str) -> Source:
    """Return the file at ``path`` or, if that is an archive, the one that it holds.

    Among several, it is that whose name has the first of the ``kinds`` that any has.
    """
    try:
        members = _members(path)
    except DAMAGE as error:
        raise ValueError(f"The archive {path} is damaged: {error}.") from None
    if members is None:
        return Source(path)
    # macOS packs a hidden file beside each real one.
    names = {member: PurePosixPath(member).name.lower() for member in members}
    visible = [member for member, name in names.items() if not name.startswith(".")]
    by_kind = ([each for each in visible if kind in names[each]] for kind in kinds)
    found = next(filter(None, by_kind), visible)
    if len(found) != 1:
        raise ValueError(
            f"The archive {path} holds {len(found)} files that could be meant: "
            f"{listing(found[:10])}. Unpack it, and pass the one that you want."
        )
    return Source(path, found[0], tuple(members))


def _is_zip(path: Path) -> bool:
    """Tell by the first bytes. `zipfile` goes by the last, which may be cut off."""
    with path.open("rb") as file:
        return file.read(4) == b"PK\x03\x04"


def _members(path: Path) -> list[str] | None:
    """List the files in an archive, or return None if ``path`` is no archive."""
    if not path.is_file():  # A pipe can be read only once.
        return None
    if _is_zip(path):
        with zipfile.ZipFile(path) as packed:
            return [each.filename for each in packed.infolist() if not each.is_dir()]
    with contextlib.ExitStack() as stack:
        try:
            archive = stack.enter_context(tarfile.open(path))
        except DAMAGE:
            return None
        members = [each.name for each in archive if each.isfile()]
        # The checksum of a compressed stream is at its end, beyond the last file.
        while archive.fileobj.read(tarfile.RECORDSIZE):
            pass
        return members
