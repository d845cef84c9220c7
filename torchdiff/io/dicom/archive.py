"""Zip archives of DICOM files."""

import re
import shutil
import tempfile
import weakref
import zipfile
from pathlib import Path

from torchdiff.io.scan import Refused
from torchdiff.io.unpacking import copy_member

_MOST_BYTES, _MOST_FILES = 16 << 30, 500_000
_MOST_RATIO, _HARMLESS_BYTES = 100, 256 << 20  # scans pack by a factor of ten at best


class Unpacked:
    """The members in a temporary folder, which lasts as long as this object."""

    def __init__(self, path: Path) -> None:
        with zipfile.ZipFile(path) as archive:
            members = [member for member in archive.infolist() if _is_wanted(member)]
            _check(members, path.stat().st_size)
            folder = Path(tempfile.mkdtemp(prefix="torchdiff-"))
            weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
            self.files: list[Path] = []
            for index, member in enumerate(members):
                # Nothing of a member's path is used, so none can lead out of the folder.
                name = re.sub(r"[^\w.-]", "_", member.filename)[-100:]
                self.files.append(folder / f"{index}-{name}")
                with self.files[-1].open("xb") as target:
                    copy_member(archive, member, target)


def _is_wanted(member: zipfile.ZipInfo) -> bool:
    return not member.is_dir() and not member.filename.rpartition("/")[2].startswith(".")


def _check(members: list[zipfile.ZipInfo], packed: int) -> None:
    size = sum(member.file_size for member in members)
    room = shutil.disk_usage(tempfile.gettempdir()).free // 2
    limit = min(_MOST_BYTES, max(_MOST_RATIO * packed, _HARMLESS_BYTES), room)
    if size > limit or len(members) > _MOST_FILES:
        raise Refused(
            f"unpacks to {size / 2**20:,.0f} MiB in {len(members):,} files, and its limit is "
            f"{limit / 2**20:,.0f} MiB in {_MOST_FILES:,}: if it is sound, unpack it yourself"
        )
    if any(member.flag_bits & 1 for member in members):
        raise Refused("is encrypted: unpack it yourself")
