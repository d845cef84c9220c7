"""Denoising a pair, from opened sources to a result, and from files to a file."""

import dataclasses
from pathlib import Path

import torch

from torchdiff.io.files import check_writable
from torchdiff.messages import Message
from torchdiff.workflows.choice import choose, default_choice
from torchdiff.workflows.denoise.denoiser import check_settings
from torchdiff.workflows.inputs import check_repeats, say_input
from torchdiff.workflows.listener import Listener
from torchdiff.workflows.pair.averaging import Average, denoise_mean
from torchdiff.workflows.pair.mayer import PairFiltering
from torchdiff.workflows.pipeline import write
from torchdiff.workflows.pipeline.inspection import inspect, working_mask
from torchdiff.workflows.pipeline.result import Result
from torchdiff.workflows.pipeline.source import Source
from torchdiff.workflows.pipeline.workspace import MOST_BYTES, Workspace
from torchdiff.workflows.settings import Files, FilterChoice, PairChoice, Settings


class PairJob:
    """Building one checks the options, before any image is read."""

    def __init__(self, asked: PairChoice, settings: Settings) -> None:
        check_settings(settings)
        self._asked, self._settings = asked, settings
        self._mayer = PairFiltering(asked, settings) if asked.is_from_paper else None
        self._choice = choose(FilterChoice(preset=asked.preset))

    @torch.no_grad()
    def __call__(
        self, a: Source, b: Source, mask: Source | None, space: Workspace, with_noise: bool
    ) -> Result:
        check_repeats(a.header, b.header, a.name, b.name)
        inside, b = working_mask([a, b], mask, space), b.reshaped(a.shape)
        first, second = (inspect(each, inside, space).tell(space.listener) for each in (a, b))
        if self._mayer is not None:
            return self._mayer.result(first, second, with_noise)
        needed = space.least_room(Average.footprint, a.header) + 2 * a.header.image.nbytes
        if needed <= space.room or self._choice is not None:
            choice = self._choice or default_choice(first, self._settings)
            return denoise_mean(first, second, choice, self._settings)
        text = (
            "the pair is too large to align in {max_memory}, so it gets {method:isotropic}, which "
            "removes less noise and needs two scans with no motion between them. {}M would do."
        )
        space.listener.warn(Message(text, space.least_limit(needed)))
        return PairFiltering(self._asked, self._settings).result(first, second, with_noise)


def denoise_pair_files(
    paths: tuple[Path, Path],
    output: Path,
    asked: PairChoice,
    settings: Settings,
    files: Files,
    listener: Listener,
) -> None:
    layer_file = asked.layer if isinstance(asked.layer, Path) else None
    write.check_outputs(output, files, [*paths, layer_file])
    job, space = PairJob(asked, settings), Workspace.for_files(paths[0], [output], files, listener)
    sources = [space.open(path, files.series_of(index)) for index, path in enumerate(paths)]
    check_writable(output, header := sources[0].header)
    for source in sources:
        say_input(source.header, source.name, listener)
    a, b = space.load(sources, [header], MOST_BYTES * header.image.numel())
    mask = None if files.mask is None else space.open(files.mask)
    done = job(a, b, mask, space, with_noise=files.report is not None)
    done = dataclasses.replace(done, title=f"The mean of {paths[0].name} and {paths[1].name}")
    write.write({output: write.derived(done.after, done)}, {}, done, files, space)
