"""Denoising repeats, from opened sources to a result, and from files to a file."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch

from torchdiff.io.files import check_writable
from torchdiff.io.matching import check_repeats
from torchdiff.io.protocols import other_settings, other_volumes
from torchdiff.io.scan import Scan, grid_of
from torchdiff.measure.alignment import has_moved
from torchdiff.measure.resampling import nearest
from torchdiff.messages import ArgumentError, Message
from torchdiff.workflows.choice import choose, default_choice
from torchdiff.workflows.denoise.denoiser import check_settings
from torchdiff.workflows.inputs import say_input
from torchdiff.workflows.pair.averaging import Average, denoise_mean
from torchdiff.workflows.pair.mayer import PairFiltering
from torchdiff.workflows.pipeline import write
from torchdiff.workflows.pipeline.inspection import (
    Inspection,
    check_no_phase,
    inspect,
    working_mask,
)
from torchdiff.workflows.pipeline.result import Result
from torchdiff.workflows.pipeline.source import Source
from torchdiff.workflows.pipeline.workspace import MOST_BYTES, Workspace
from torchdiff.workflows.reporter import Reporter
from torchdiff.workflows.settings import Files, FilterChoice, PairChoice, Settings


class PairJob:
    """Denoises repeats. Its constructor checks the options, before any image is read."""

    def __init__(self, asked: PairChoice, settings: Settings) -> None:
        check_settings(settings)
        self._asked, self._settings = asked, settings
        self._mayer = PairFiltering(asked, settings) if asked.is_from_paper else None
        if self._mayer is not None and (settings.strength != 1 or settings.volumes):
            raise ArgumentError(
                "{strength} and {volumes} do not apply to Mayer's methods: leave them out."
            )
        self._choice = choose(FilterChoice(preset=asked.preset))

    @torch.no_grad()
    def __call__(
        self, sources: Sequence[Source], mask: Source | None, space: Workspace, with_noise: bool
    ) -> Result:
        footprint, fixed = Average.memory(sources)
        needed = space.least_room(footprint, sources[0].header) + fixed
        can_align = needed <= space.room or self._choice is not None or len(sources) > 2
        if self._mayer is None and can_align:
            scans = _inspected(sources, mask, space)
            choice = self._choice or default_choice(scans[0], self._settings)
            scans = [each.for_filter(choice.layer).tell(space.reporter) for each in scans]
            return denoise_mean(scans, choice, self._settings)
        a, b = sources
        check_repeats(a.header, b.header, a.name, b.name)
        inside, b = working_mask([a, b], mask, space), b.reshaped(a.shape)
        first, second = (inspect(each, inside, space).tell(space.reporter) for each in (a, b))
        if self._mayer is not None:
            if a.in_memory and has_moved(first.measured.read(0), second.measured.read(0)):
                space.reporter.warn("the scans show motion, which only the default corrects.")
            return self._mayer.result(first, second, with_noise)
        text = (
            "the pair is too large to align in {max_memory}, so it gets {method:isotropic}, which "
            "removes less noise and needs two scans with no motion between them. {}M would do."
        )
        space.reporter.warn(Message(text, space.least_limit(needed)))
        return PairFiltering(self._asked, self._settings).result(first, second, with_noise)


def _inspected(
    sources: Sequence[Source], mask: Source | None, space: Workspace
) -> list[Inspection]:
    """Inspect the scans whose volumes match the first one's, each with the mask on its own grid."""
    first = sources[0]
    scans = [inspect(first, inside := working_mask([first], mask, space), space)]
    for other in sources[1:]:
        if difference := other_volumes(first.header, other.header):
            text = f"{first.name} and {other.name} differ in {difference}"
            if other is sources[-1] and len(scans) == 1:
                raise ValueError(f"{text}: give scans that match.")
            space.reporter.warn(f"{text}, so the latter is left out.")
            continue
        if keys := ", ".join(other_settings(first.header, other.header)):
            text = f"{first.name} and {other.name} differ in {keys}, as repeats do not."
            space.reporter.warn(text)
        own = None
        if inside is not None and mask is not None:
            matrix = np.linalg.solve(first.header.affine, other.header.affine)
            whole = inside.read(0).reshape(grid_of(first.header).shape).numpy()
            moved = torch.from_numpy(nearest(whole, matrix, grid_of(other.header).shape, False))
            own = Source.of(
                Scan(moved.float().reshape(1, 1, *other.shape[2:]), other.header.affine)
            )
        own = own if own is None or own.header.image.any() else None
        scans.append(inspect(other, working_mask([other], own, space), space))
    for each in scans:
        check_no_phase(each, each.kept, "average")
    return scans


def denoise_pair_files(
    paths: Sequence[Path],
    output: Path,
    asked: PairChoice,
    settings: Settings,
    files: Files,
    reporter: Reporter,
) -> None:
    layer_file = asked.layer if isinstance(asked.layer, Path) else None
    write.check_outputs(output, files, [*paths, layer_file])
    job, space = PairJob(asked, settings), Workspace.for_files(paths[0], [output], files, reporter)
    sources = [space.open(path, files.series_of(index)) for index, path in enumerate(paths)]
    check_writable(output, header := sources[0].header)
    for source in sources:
        say_input(source.header, source.name, reporter)
    sources = space.load(sources, [header], MOST_BYTES * header.image.numel())
    mask = None if files.mask is None else space.open(files.mask)
    done = job(sources, mask, space, with_noise=files.report is not None)
    names = ", ".join(path.name for path in paths[:-1])
    done = dataclasses.replace(done, title=f"The mean of {names} and {paths[-1].name}")
    write.write({output: write.derived(done.after, done)}, {}, done, files, space)
