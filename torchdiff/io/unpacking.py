"""Decompression with a limit on its output, since a few bytes can unpack to fill any memory."""

import bz2
import contextlib
import copy
import io
import itertools
import lzma
import math
import re
import shutil
import struct
import tempfile
import weakref
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import pydicom
from pydicom.filereader import read_dataset, read_preamble

from torchdiff.io.atomic import scratch_folder
from torchdiff.io.errors import Refused
from torchdiff.io.voxels import check_claim

_PIECE = 1 << 20
# The most bytes of attributes in a DICOM file: for each frame, and in all.
_FRAME_BYTES, _HEADER_BYTES = 2**15, 2**22
_MOST_BYTES, _MOST_FILES = 16 << 30, 500_000
_MOST_RATIO, _HARMLESS_BYTES = 100, 256 << 20  # scans pack by a factor of ten at best
_JPEG_FRAMES = {*range(0xC0, 0xD0), 0xF7} - {0xC4, 0xC8, 0xCC}  # markers; the last is JPEG-LS


class Unpacked:
    """A zip archive's members in a temporary folder, which lasts as long as this object."""

    def __init__(self, path: Path) -> None:
        with zipfile.ZipFile(path) as archive:
            members = [member for member in archive.infolist() if _is_wanted(member)]
            _check(members, path.stat().st_size)
            cleanup = contextlib.ExitStack()
            folder = cleanup.enter_context(scratch_folder())
            weakref.finalize(self, cleanup.close)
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


def copy_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo, target: IO[bytes]) -> None:
    """Unpack a member in bounded pieces, which zipfile does for deflate but not bzip2 or LZMA."""
    with _opened(archive, member) as source:
        left, checksum = member.file_size, 0
        while left and (piece := source.read(min(left, _PIECE))):
            left, checksum = left - target.write(piece), zlib.crc32(piece, checksum)
    if left or checksum != member.CRC:
        raise zipfile.BadZipFile(f"{member.filename} is not what its entry says")


def _opened(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Any:
    if member.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        return archive.open(member)
    if member.compress_type not in (zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA):
        raise zipfile.BadZipFile(f"{member.filename} is packed by an unknown method")
    as_stored = copy.copy(member)
    as_stored.compress_type, as_stored.file_size = zipfile.ZIP_STORED, member.compress_size
    del as_stored.CRC  # which is that of the unpacked bytes
    packed = archive.open(as_stored)
    if member.compress_type == zipfile.ZIP_BZIP2:
        return bz2.BZ2File(packed)
    _, _, form, window = struct.unpack("<HHBI", packed.read(9))
    options = {"lc": form % 9, "lp": form // 9 % 5, "pb": form // 45}
    options["dict_size"] = max(min(window, member.file_size), 4096)
    return lzma.LZMAFile(
        packed, format=lzma.FORMAT_RAW, filters=[{"id": lzma.FILTER_LZMA1} | options]
    )


def check_deflated_dicom(path: Path) -> None:
    """Refuse a deflated DICOM file that inflates too far. pydicom would inflate it whole."""
    with path.open("rb") as file:
        read_preamble(file, force=True)
        meta = read_dataset(file, False, True, stop_when=lambda tag, *_: tag.group != 2)
        if meta.get("TransferSyntaxUID") != pydicom.uid.DeflatedExplicitVRLittleEndian:
            return
        pieces = _inflated(file)
        start = io.BytesIO(b"".join(itertools.islice(pieces, 4)))
        head = read_dataset(start, False, True, stop_when=lambda tag, *_: tag.group > 0x28)
        sizes = [
            int(head.get(name) or 1)
            for name in ("NumberOfFrames", "Rows", "Columns", "SamplesPerPixel")
        ]
        check_claim(sizes, float)
        most = 8 * math.prod(sizes) + _FRAME_BYTES * min(sizes[0], 10**4) + _HEADER_BYTES
        if any(total > most for total in itertools.accumulate(map(len, pieces))):
            raise Refused("inflates to far more than its header describes: export it again")


def _inflated(file: IO[bytes]) -> Iterator[bytes]:
    """The rest of a file, which is raw deflate, in small pieces."""
    stream = zlib.decompressobj(-zlib.MAX_WBITS)
    while not stream.eof and (packed := stream.unconsumed_tail or file.read(_PIECE)):
        yield stream.decompress(packed, _PIECE)


def claimed_samples(picture: bytes) -> int:
    """The number of samples that a JPEG, JPEG-LS or JPEG 2000 header claims; 0 without one."""
    if not picture.startswith(b"\xff\xd8"):
        found = re.search(rb"\xff\x4f\xff\x51(.{38})", picture, re.S)
        if found is None:
            return 0
        right, bottom, left, top, channels = struct.unpack(">4x4I16xH", found[1])
        return (right - left) * (bottom - top) * channels
    at = 2
    while (at := picture.find(b"\xff", at)) >= 0 and at + 10 <= len(picture):
        marker, length, rows, columns, channels = struct.unpack_from(">xBHxHHB", picture, at)
        if marker in _JPEG_FRAMES:
            return rows * columns * channels
        at += 1 if marker in (0, 1, 0xFF) or 0xD0 <= marker <= 0xD8 else 2 + length
    return 0
