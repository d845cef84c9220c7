"""The files of one acquisition, its echoes and their phases, denoised as one series."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from pathlib import Path

from torch import Tensor

from torchdiff.io.files import check_writable
from torchdiff.io.matching import check_repeats
from torchdiff.measure.noise.parts import levels
from torchdiff.workflows.choice import Choice
from torchdiff.workflows.denoise.job import denoise_sources
from torchdiff.workflows.denoise.phase import phase_turn, with_phase
from torchdiff.workflows.inputs import say_input
from torchdiff.workflows.pipeline import write
from torchdiff.workflows.pipeline.inspection import inspect
from torchdiff.workflows.pipeline.result import Result
from torchdiff.workflows.pipeline.source import Source, outline
from torchdiff.workflows.pipeline.workspace import MOST_BYTES, Workspace
from torchdiff.workflows.reporter import Reporter
from torchdiff.workflows.settings import Files, Settings


def denoise_acquisition(
    magnitudes: Sequence[Path],
    phases: Sequence[Path],
    outputs: Mapping[Path, tuple[Path, Files]],
    choice: Choice | None,
    settings: Settings,
    reporter: Reporter,
) -> Result:
    """Denoise the echoes and phases jointly, and write those that `outputs` names.

    Each keeps its own header, and a phase keeps its unit.
    """
    paths, (_, files) = [*magnitudes, *phases], next(iter(outputs.values()))
    space = Workspace.for_files(paths[0], [path for path, _ in outputs.values()], files, reporter)
    sources = [space.open(path) for path in paths]
    for each in sources:
        check_repeats(sources[0].header, each.header, paths[0], each.name)
        say_input(each.header, each.name, reporter)
    headers, count = [each.header for each in sources], sources[0].count
    sources = space.load(sources, headers * 2, MOST_BYTES * headers[0].image[0].numel())
    series, turn = _in_a_row(sources[: len(magnitudes)]), math.tau
    if phases:
        angles = _in_a_row(sources[len(magnitudes) :])
        turn = phase_turn(angles, settings.phase_turn)
        series = with_phase(inspect(series, None, space), angles, turn)
    series = series if space.on_disk else space.store(series)
    mask = None if files.mask is None else space.open(files.mask)
    done = denoise_sources([series], mask, choice, settings, space)

    images, sidecars = {}, {}
    for index, (path, source) in enumerate(zip(paths, sources, strict=True)):
        first = index % len(magnitudes) * count
        own = range(first, first + count)
        if path in outputs:
            result = done.after.volumes(own).magnitude()
            if path in phases:
                result = _new_phase(
                    source, series.volumes(own), done.after.volumes(own), turn, space
                )
            output, own_files = outputs[path]
            check_writable(output, source.header)
            images[output] = write.derived(source.derived(result.read), done)
            record = done.full_record(levels(done.noises)[own])
            record |= {"mask": files.mask and str(files.mask), "series": list(map(str, paths))}
            sidecars[output] = write.sidecar_keys(path, record, own_files)
    done = dataclasses.replace(done, title=paths[0].name)
    write.write(images, sidecars, done, files, space)
    return done


def _in_a_row(sources: Sequence[Source]) -> Source:
    first = sources[0]
    header = outline(first.header, (len(sources) * first.count, *first.shape[1:]))
    return Source(
        header, lambda k, *at: sources[k // first.count].read(k % first.count, *at), first.name
    )


def _new_phase(old: Source, before: Source, after: Source, turn: float, space: Workspace) -> Source:
    """The old phase plus the filter's change of angle, wrapped into the old range."""
    is_signed = any((x < 0).any() for k in range(old.count) for x in space.slabs(old, k))
    start = -turn / 2 if is_signed else 0.0

    def read(*at: int) -> Tensor:
        x, y, stored = before.read(*at), after.read(*at), old.read(*at)
        turned = stored + (y * x.conj()).angle() * (turn / math.tau)
        return ((turned - start).remainder(turn) + start).where((x != y) & y.isfinite(), stored)

    return old.derived(read)
