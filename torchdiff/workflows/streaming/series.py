"""Denoising a series as a whole when it does not fit in memory: its stacks are kept on disk."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator
from pathlib import Path

import torch
from torch import Tensor

from torchdiff.io.scan import Scan
from torchdiff.workflows.choice import Choice
from torchdiff.workflows.denoise.given_noise import of_volumes, with_gaps
from torchdiff.workflows.denoise.noise_map import NoiseMap
from torchdiff.workflows.denoise.phase import as_complex, phase_unit
from torchdiff.workflows.denoise.series import NoSeriesError, SeriesDenoiser
from torchdiff.workflows.denoise.setup import levels
from torchdiff.workflows.inputs import say_input
from torchdiff.workflows.listener import Listener
from torchdiff.workflows.outputs import Keys, sidecar_keys
from torchdiff.workflows.review import Review
from torchdiff.workflows.screening import Screening
from torchdiff.workflows.settings import Files, Settings
from torchdiff.workflows.streaming.disk_stack import DiskStack
from torchdiff.workflows.streaming.slabs import (
    Extras,
    Slabs,
    check_slab_outputs,
    not_streamable,
    slab_output,
    spare_memory,
)

_SERIES_COPIES = 6  # in memory: the scan, its result, and four stacks
_GROUP_COPIES, _GROUP = 5, 64  # of so many volumes, while local signals are sought in them
_WINDOW_BYTES = 100 << 20  # for a row of windows, and the allocator's slack around it


class SeriesJob:
    """One series, described by a scan that need not hold voxels, under a limit on memory."""

    def __init__(
        self,
        scan: Scan,
        choice: Choice | None,
        settings: Settings,
        files: Files,
        listener: Listener,
    ) -> None:
        self._scan, self._choice, self._files, self._listener = scan, choice, files, listener
        self._denoiser = denoiser = SeriesDenoiser(scan, choice, settings, listener)
        _, self._count, *space = denoiser.shape
        self._volume_bytes = 4 * math.prod(space)
        group = _GROUP_COPIES * min(self._count, _GROUP) * self._volume_bytes
        self._working = (
            group
            + denoiser.layer.footprint().bytes * math.prod(space)
            + min(_WINDOW_BYTES, 4 * group)
        )
        self._budget = spare_memory(files.max_memory or 0)

    def stream_if_large(self, source: Path, output: Path) -> bool:
        """Says whether it did."""
        files, image = self._files, self._scan.image
        if self._working + _SERIES_COPIES * self._count * self._volume_bytes <= self._budget:
            return False
        if not image.is_meta or image.ndim != 5 or image.shape[1] > 1:
            raise NoSeriesError("{}", not_streamable(source))
        if self._working > self._budget:
            least = math.ceil(((files.max_memory or 0) - self._budget + self._working) / 1e6) + 20
            raise NoSeriesError(
                "{max_memory} is too small for the series as a whole: give at least {}M.", least
            )
        if files.report is not None or self._denoiser.settings.tune:
            raise NoSeriesError("{report} and {tune} need the whole scan: raise {max_memory}.")
        self._stream(source, output)
        return True

    @torch.no_grad()
    def _stream(self, source: Path, output: Path) -> None:
        files, settings, listener = self._files, self._denoiser.settings, self._listener
        check_slab_outputs(output, files)
        with contextlib.ExitStack() as stack:
            slabs = Slabs([source], files.mask, stack)
            say_input(slabs.scan, source, listener)
            _, mask = slabs.read(0, 0, slabs.depth)
            if mask is not None and not mask.any():
                raise ValueError(
                    f"{files.mask} is zero everywhere: give a mask that is non-zero where to work."
                )
            volumes = self._reader(source, stack)
            screening = Screening(self._scan, ([x] for x in volumes()))
            screening.tell(listener)
            kept = screening.kept
            rest = dataclasses.replace(self._scan, image=self._scan.image[: len(kept)])
            settings = dataclasses.replace(settings, sigma=of_volumes(settings.sigma, kept))
            denoiser = SeriesDenoiser(rest, self._choice, settings, listener)
            denoiser.settle()
            listener.say("Memory", "the series is kept on disk, beside the output")
            hidden = (screening.hidden(k, x) for k, x in enumerate(volumes()) if k in kept)
            with _room_beside(output):
                on_disk = DiskStack(denoiser.shape, output.parent, denoiser.device)
                solved = denoiser.solve(on_disk.from_volumes(map(denoiser.parts_of, hidden)), mask)
            noises = with_gaps(denoiser.noises, kept, slabs.count)

            def sidecar(score: float) -> Keys:
                return sidecar_keys(
                    source, denoiser.record(levels(noises), files.mask, score), files
                )

            extras = Extras(sidecar, NoiseMap(slabs.scan, noises, shared=True))
            review = Review(slabs.scan.image.shape, denoiser.spacing, settings)
            with slab_output(slabs.scan, output, files, listener, extras, review) as append:
                for index, x in enumerate(volumes()):
                    y = x
                    if index in kept:
                        hid = screening.hidden(index, x)
                        y = denoiser.finished(solved, kept.index(index), hid, mask)
                        y = screening.restored(index, x, y)
                    y = review.finished(index, x, y, mask)
                    append((y if files.phase is None else y.abs())[0, 0])

    def _reader(self, source: Path, stack: contextlib.ExitStack) -> Callable[[], Iterator[Tensor]]:
        """A function that goes through the volumes, which are complex if a phase is given."""
        paths = [source] if self._files.phase is None else [source, self._files.phase]
        slabs, turn = Slabs(paths, None, stack), None
        if len(paths) > 1:
            angles = (next(slabs.pieces(k, slabs.depth, file=1)) for k in range(slabs.count))
            (scan, phase), given = slabs.scans, self._denoiser.settings.phase_turn
            turn = phase_unit(scan, phase, angles, given, self._listener)

        def volumes() -> Iterator[Tensor]:
            own = slabs.reopened()
            for index in range(own.count):
                images, _ = own.read(index, 0, own.depth)
                yield images[0] if turn is None else as_complex(images[0], images[1], turn)

        return volumes


@contextlib.contextmanager
def _room_beside(output: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise OSError(
            f"{output} was not written ({error.strerror}): its folder needs room for three more "
            "copies of the series while it is filtered."
        ) from error
