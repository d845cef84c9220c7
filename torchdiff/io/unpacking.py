"""Decompression that is bounded as it runs. A few bytes can unpack to more than any memory."""

import bz2
import copy
import lzma
import re
import struct
import zipfile
import zlib
from collections.abc import Iterator
from typing import IO, Any

_PIECE = 1 << 20
_JPEG_FRAMES = {*range(0xC0, 0xD0), 0xF7} - {0xC4, 0xC8, 0xCC}  # markers; the last is JPEG-LS


def copy_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo, target: IO[bytes]) -> None:
    """zipfile bounds only deflate. Of bzip2 and LZMA it would unpack all that it has read."""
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


def inflated(file: IO[bytes]) -> Iterator[bytes]:
    """The rest of a file, which is raw deflate, in small pieces."""
    stream = zlib.decompressobj(-zlib.MAX_WBITS)
    while not stream.eof and (packed := stream.unconsumed_tail or file.read(_PIECE)):
        yield stream.decompress(packed, _PIECE)


def claimed_samples(picture: bytes) -> int:
    """By the header of a JPEG, JPEG-LS or JPEG 2000 picture; 0 if it has none."""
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
