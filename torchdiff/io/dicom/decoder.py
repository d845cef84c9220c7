"""A pydicom plug-in for compressed pixels, which uses imagecodecs in place of four packages."""

from typing import Any

import imagecodecs
import numpy as np
from pydicom import pixels, uid

from torchdiff.io.errors import Refused
from torchdiff.io.unpacking import claimed_samples
from torchdiff.io.voxels import Array

_NAME = "torchdiff"
_CODECS = (
    dict.fromkeys(uid.JPEGTransferSyntaxes, "jpeg")
    | dict.fromkeys(uid.JPEGLSTransferSyntaxes, "jpegls")
    | dict.fromkeys(uid.JPEG2000TransferSyntaxes, "jpeg2k")
)
del _CODECS[uid.JPEGBaseline8Bit]  # Pillow reads that
DECODER_DEPENDENCIES = dict.fromkeys(_CODECS, ("imagecodecs",))


def is_available(syntax: str) -> bool:
    return syntax in _CODECS


def decode_frame(source: bytes, runner: Any) -> bytes:
    codec, options = _CODECS[runner.transfer_syntax], {}
    if claimed_samples(source) > 4 * runner.rows * runner.columns * runner.samples_per_pixel:
        raise ValueError("a frame is far larger than its file says")
    if codec == "jpeg" and runner.samples_per_pixel == 3:  # pydicom converts colours itself
        options = {"colorspace": "RGB", "outcolorspace": "RGB"}
    data = getattr(imagecodecs, f"{codec}_decode")(source, **options)
    runner.set_option("bits_allocated", 8 * data.itemsize)
    if runner.samples_per_pixel > 1:
        runner.set_option("planar_configuration", int(data.shape[-1] != runner.samples_per_pixel))
    if runner.photometric_interpretation in ("YBR_ICT", "YBR_RCT"):
        runner.set_option("photometric_interpretation", "RGB")
    return np.ascontiguousarray(data).tobytes()


def decoded(dataset: Any) -> Array:
    syntax = dataset.file_meta.TransferSyntaxUID
    try:
        if not is_available(syntax):
            return pixels.pixel_array(dataset)
        decoder = pixels.get_decoder(syntax)
        if _NAME not in decoder.available_plugins:
            decoder.add_plugin(_NAME, (__name__, "decode_frame"))
        return pixels.pixel_array(dataset, decoding_plugin=_NAME)
    except (RuntimeError, NotImplementedError) as error:
        raise Refused(
            f"has {syntax.name} pixels that cannot be decoded: check the file, "
            "or decompress it, as with dcmdjpeg or gdcmconv --raw"
        ) from error
