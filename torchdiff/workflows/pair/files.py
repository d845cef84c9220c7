"""Denoising a pair from files to a file."""

import contextlib
import functools
from pathlib import Path

from torch import Tensor

from torchdiff import io
from torchdiff.core.interface import Footprint
from torchdiff.io.files import check_writable, reading
from torchdiff.io.scan import check_voxels
from torchdiff.measure.pair.halves import checked_pair
from torchdiff.messages import ArgumentError, Message
from torchdiff.workflows.denoise.files import report_of
from torchdiff.workflows.guard import Inputs
from torchdiff.workflows.inputs import check_repeats, read_mask, say_input
from torchdiff.workflows.listener import Listener
from torchdiff.workflows.outputs import Report, check_outputs, deliver
from torchdiff.workflows.pair.averaging import denoise_mean
from torchdiff.workflows.pair.function import PairDenoiser, local_noise
from torchdiff.workflows.review import Review
from torchdiff.workflows.settings import Files, PairChoice, Settings
from torchdiff.workflows.streaming.slabs import (
    Extras,
    Part,
    SlabPlan,
    Slabs,
    fits,
    look,
    not_streamable,
    pass_through,
    planes_that_fit,
)

_DEFAULT = Footprint(bytes=150)
_CALIBRATION_PLANES = 4  # on each side of the middle, for a pair that is read in slabs


def denoise_pair_files(
    paths: tuple[Path, Path],
    output: Path,
    asked: PairChoice,
    settings: Settings,
    files: Files,
    listener: Listener,
) -> None:
    layer_file = asked.layer if isinstance(asked.layer, Path) else None
    check_outputs(output, files, Inputs([*paths, files.mask, layer_file]))
    denoiser = PairDenoiser(asked, settings, listener) if asked.is_from_paper else None

    def too_large(scan: io.Scan) -> bool:
        footprint = _DEFAULT if denoiser is None else denoiser.layer.footprint()
        return files.max_memory is not None and not fits(scan, footprint, files.max_memory, files=2)

    if files.max_memory and (outline := look(paths[0])) and too_large(outline):
        if denoiser is None:
            text = Message(
                "the pair is too large to align in {max_memory}, so it gets {method:isotropic}, "
                "which removes less noise and needs two scans with no motion between them."
            )
            denoiser = PairDenoiser(asked, settings, listener)
            listener.warn(text)
        _in_slabs(paths, output, denoiser, files, listener)
        return
    scan, other = (io.read(path, series=files.series_of(n)) for n, path in enumerate(paths))
    check_writable(output, scan)
    check_repeats(scan, other, *paths)
    if too_large(scan):
        raise not_streamable(paths[0])
    second, mask = (
        other.image.reshape(scan.image.shape),
        read_mask(files.mask, [scan, other], paths[0]),
    )
    say_input(scan, paths[0], listener)
    say_input(other, paths[1], listener)
    title = f"The mean of {paths[0].name} and {paths[1].name}"
    if denoiser is None:
        done = denoise_mean(scan, second, mask, asked.preset, settings, listener)
        result = done.denoiser.derived(scan, done.result)
        deliver({output: result}, files, listener, report_of(done, title, mask, listener))
        return
    comparison, report = denoiser.whole(scan, second, mask, title), None
    if files.report is not None:
        from torchdiff.workflows.report.figure import pair_report

        noise = local_noise(checked_pair(scan.image, second, denoiser.spacing, mask))
        draw = functools.partial(pair_report, first=scan.image, second=second, mask=mask)
        report = Report(comparison._replace(noises=noise.split(1)), draw)
    deliver({output: scan.with_image(comparison.result)}, files, listener, report)


def _in_slabs(
    paths: tuple[Path, Path], output: Path, denoiser: PairDenoiser, files: Files, listener: Listener
) -> None:
    if files.report is not None:
        raise ArgumentError("{report} needs the whole scan: raise {max_memory}, or leave it out.")

    def filtered(part: Part) -> Tensor:
        a, b = part.images
        return denoiser(a, b, part.mask)

    with contextlib.ExitStack() as stack:
        slabs = Slabs(paths, files.mask, stack)
        say_input(slabs.scan, paths[0], listener)
        slabs.screen(2 * _CALIBRATION_PLANES, listener)
        start = max(slabs.depth // 2 - _CALIBRATION_PLANES, 0)
        stop = min(slabs.depth // 2 + _CALIBRATION_PLANES, slabs.depth)
        (a, b), mask = slabs.reopened().read(0, start, stop)
        for path, part in zip(paths, (a, b), strict=True):
            with reading(path):
                check_voxels(part.shape, part.numpy().dtype)
        denoiser.calibrate(slabs.scan, a, b, mask)
        footprint = denoiser.layer.footprint()
        planes = planes_that_fit(slabs.scan, footprint, files.max_memory or 0, files=2)
        plan = SlabPlan(slabs, planes or slabs.depth, footprint.overlap)
        review = Review(slabs.scan.image.shape, denoiser.spacing, denoiser.settings)
        pass_through(plan, filtered, review, output, files, listener, Extras())
