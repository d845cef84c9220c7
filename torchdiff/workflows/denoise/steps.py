"""The steps that filter one volume at a time: as stored, in passes, or on the acquired grid."""

import copy
import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np
import torch
from torch import Tensor

from torchdiff.core.image import checked_image
from torchdiff.core.interface import Footprint
from torchdiff.core.piecewise import Span, spans
from torchdiff.measure.evidence import Block
from torchdiff.measure.noise.estimates import as_level, overall
from torchdiff.measure.noise.parts import Noise, Reference, of_block, of_planes
from torchdiff.measure.noise.profile import NoiseProfile, read_profile
from torchdiff.measure.noise.sampling import voxels_of
from torchdiff.messages import Message
from torchdiff.solvers.acquired import AcquiredGrid, Planes, Shrunk
from torchdiff.solvers.passes import Slab, SolvesInPasses
from torchdiff.workflows.choice import is_current
from torchdiff.workflows.denoise.denoiser import Denoiser
from torchdiff.workflows.pipeline.correct import Floor
from torchdiff.workflows.pipeline.estimate import for_all_volumes, on_stored_grid
from torchdiff.workflows.pipeline.inspection import Inspection
from torchdiff.workflows.pipeline.run import Step
from torchdiff.workflows.pipeline.source import Source
from torchdiff.workflows.pipeline.workspace import Workspace

_PASS_HALO = 3  # planes; the most that a filter which works in passes looks at in a step
# Bytes for each voxel of the acquisition grid, and of each volume's maps.
_SHRUNK_BYTES, _MAP_BYTES = 24, 12


class Filtering(Step):
    """The step that filters each volume. Its constructor estimates the noise and reports it."""

    is_series = False

    def __init__(self, denoiser: Denoiser, found: Inspection) -> None:
        self.denoiser, self.found, self.grid = denoiser, found, found.header
        found.space.cut(self.footprint, self.grid, self.fixed_bytes)  # refuse before any work
        self.spacing, self.reference = denoiser.spacing, functools.cache(self._reference)
        self._own_noises: dict[int, Noise] = {}
        """The noise on the filter's grid, if that is not the scan's."""
        noises = self._prepare()
        denoiser.announce(list(noises.values()))
        self.noises = for_all_volumes(noises, found.source)

    @functools.cached_property
    def footprint(self) -> Footprint:  # type: ignore[override]
        return self.denoiser.footprint()

    def _prepare(self) -> dict[int, Noise]:
        """Give the layer its final form, and return the noise of each volume that is kept."""
        denoiser, found = self.denoiser, self.found
        if denoiser.settings.tune:
            denoiser.tune(found.measured.volumes(found.kept).scan(), found.inside())
        denoiser.settle()
        return {index: denoiser.noise(found.voxels(index), index) for index in found.kept}

    def __call__(self, source: Source, volume: int, span: Span) -> Tensor:
        if volume in self.found.others:
            return source.read(volume, span.start, span.stop)
        return self._filtered(source, volume, span)

    def _filtered(self, source: Source, volume: int, span: Span) -> Tensor:
        at = (span.low, span.high)
        noise = of_planes(self.noises[volume], *at)
        return self.denoiser(source.read(volume, *at), self.found.inside(*at), noise)[..., span.own]

    def removes(self, floor: Floor) -> bool:
        """Whether this step will remove the Rician bias itself."""
        return False

    def image(self, volume: int) -> Source:
        source = self.found.measured
        if source.in_memory:
            return Source.of(dataclasses.replace(source.header, image=source.read(volume)))
        return source.volumes([volume])

    def _own_noise(self, volume: int) -> Noise:
        return self._own_noises.get(volume, self.noises[volume])

    def _estimate(self, volume: int) -> NoiseProfile:
        """The best blind noise estimate of a volume."""
        denoiser, own = self.denoiser, self._own_noise(volume)
        is_best = is_current(denoiser.layer) and denoiser.kind == "local"
        if is_best and denoiser.given is None and isinstance(own, NoiseProfile):
            return own
        image = self.image(volume)
        voxels = (
            image.voxels(0) if self.found.space.on_disk else voxels_of(checked_image(image.read(0)))
        )
        return read_profile(voxels._replace(axes=denoiser.axes))

    def _reference(self, volume: int) -> Reference:
        given = None if self.denoiser.given is None else self._own_noise(volume)
        found = Reference.of(self._estimate(volume), given)
        if given is not None and self.denoiser.settings.sigma_origin != "given":  # it was measured
            return found._replace(noise=given, uncertainty=0.0)
        return found

    def block(self, volume: int, box: list[slice]) -> Block:
        image, reference = self.image(volume), self.reference(volume)
        x, noise = image.pick(0, box), of_block(self._own_noise(volume), box)
        again = functools.partial(self.denoiser, mask=None, sigma=noise, is_trial=True)
        is_same = reference.noise is self._own_noise(volume)
        sigma = as_level(noise, x) if is_same else reference.level(box, x)
        return Block(x, sigma, reference.correlation, image.header.spacing, again)


def filtering(denoiser: Denoiser, found: Inspection) -> Filtering:
    """The kind of step that suits the layer and the scan."""
    grid, space = None, found.space
    if is_current(denoiser.layer):  # the noise estimates of earlier presets do not allow for it
        grid = found.acquired_grid(denoiser.spacing, denoiser.settings.dimensions)
    if grid is not None:
        small = denoiser.on_grid(grid, found.header)
        each = small.footprint().bytes + _SHRUNK_BYTES + _MAP_BYTES * found.source.count
        fixed = each * found.source.shape[1] * math.prod(grid.sizes)
        needed = fixed + space.least_room(_OnAcquiredGrid.footprint, found.header)
        if needed <= space.room:
            return _OnAcquiredGrid(small, found, grid, fixed)
        text = (
            "the scan was interpolated after it was acquired, and is filtered less well as it is "
            "stored. To filter it on the acquired grid, raise {max_memory} to {}M."
        )
        space.reporter.warn(Message(text, space.least_limit(needed)))
    shape = found.source.shape
    if isinstance(denoiser.layer, SolvesInPasses) and len(shape) == 5 and shape[1] == 1:
        return _InPasses(denoiser, found)
    return Filtering(denoiser, found)


class _OnAcquiredGrid(Filtering):
    """Filters each volume on its acquisition grid, and interpolates the change to each slab."""

    footprint = Footprint(halo=1, bytes=24)  # padding shows only beside its neighbours

    def __init__(
        self, denoiser: Denoiser, found: Inspection, grid: AcquiredGrid, fixed: int
    ) -> None:
        self._acquired, self.fixed_bytes = grid, fixed
        self._shrunk = functools.lru_cache(1)(self._shrink)
        self._interpolator = functools.lru_cache(1)(self._interpolate)
        super().__init__(denoiser, found)

    def _planes(self, volume: int, span: Span) -> Planes:
        at = (span.low, span.high)
        _, values, valid = Planes.of(self.found.measured.read(volume, *at), self.found.inside(*at))
        return Planes(span.start, values[..., span.own], valid[..., span.own])

    def _shrink(self, volume: int) -> Shrunk:
        cut = self.found.space.cut(self.footprint, self.grid, self.fixed_bytes)
        planes = functools.lru_cache(1)(functools.partial(self._planes, volume))
        return Shrunk(self._acquired, lambda: map(planes, cut))

    def _prepare(self) -> dict[int, Noise]:
        denoiser, kept = self.denoiser, self.found.kept
        if denoiser.settings.tune:
            images = torch.cat([self._shrunk(index).image for index in kept])
            denoiser.tune(self.grid.with_image(images), self._shrunk(kept[0]).mask[:, :1])
        denoiser.settle()
        for index in kept:
            small = self._shrunk(index)
            voxels = voxels_of(checked_image(small.image, mask=small.mask))
            self._own_noises[index] = denoiser.noise(voxels, index, self._acquired)
        return {k: on_stored_grid(noise, self._acquired) for k, noise in self._own_noises.items()}

    def image(self, volume: int) -> Source:
        small = self._shrunk(volume)
        return Source.of(self.grid.with_image(small.image.where(small.mask, math.nan)))

    def _interpolate(self, volume: int) -> Callable[[Planes], Tensor]:
        small = self._shrunk(volume)
        return small.interpolator(self.denoiser(small.image, small.mask, self._own_noises[volume]))

    def _filtered(self, source: Source, volume: int, span: Span) -> Tensor:
        return self._interpolator(volume)(self._planes(volume, span))


class _InPasses(Filtering):
    """The step for a layer that needs statistics of the whole volume between its iterations."""

    def __init__(self, denoiser: Denoiser, found: Inspection) -> None:
        self.footprint = denoiser.footprint()._replace(halo=_PASS_HALO)
        self.fixed_bytes = 0 if found.space.on_disk else 2 * found.header.image[0].nbytes
        super().__init__(denoiser, found)

    def _filtered(self, source: Source, volume: int, span: Span) -> Tensor:
        if span.stop - span.start == source.depth:
            return super()._filtered(source, volume, span)
        if span.start == 0:
            space, layer = self.found.space, copy.deepcopy(self.denoiser.layer).cpu()
            assert isinstance(layer, SolvesInPasses)
            fits = space.least_room(self.footprint, self.grid, source.depth) <= space.room
            self._volume = _Iterates(self.found.measured.volumes([volume]), span.stop, space, fits)
            sigma = overall(self.noises[volume])[0]
            history = layer.solve_in_passes(self._volume, self.denoiser.spacing, sigma)
            if volume == self.found.kept[0]:
                self.denoiser.show_history(history)
        return self._volume.current.read(0, span.start, span.stop)


class _Iterates:
    """A `SlabbedVolume`: one volume, and its latest iterate in the workspace."""

    def __init__(self, source: Source, planes: int, space: Workspace, fits: bool) -> None:
        """`planes` is the depth of a slab.

        If the volume `fits` in memory, `sample` returns it whole.
        """
        self._source = self.current = source
        self._planes, self._space, self._fits = planes, space, fits

    def slabs(self, spare: int) -> Iterator[Slab]:
        for span in spans(self._source.depth, self._planes, spare):
            parts = (each.read(0, span.low, span.high) for each in (self._source, self.current))
            source, current = (part.contiguous() for part in parts)
            yield Slab(source, current, span.own)

    def update(self, spare: int, step: Callable[[Slab], Tensor]) -> None:
        parts: Iterable[Tensor] = (step(slab)[..., slab.own] for slab in self.slabs(spare))
        self.current = self._space.collect(self._source.header, parts)

    def sample(self, side: int) -> Tensor:
        if self._fits:
            return self._source.read(0)
        shape = self._source.shape[2:]
        sides = [min(side, size) for size in shape]
        count = max((self._planes + 2 * _PASS_HALO) * shape[0] * shape[1] // math.prod(sides), 1)
        corners = np.random.default_rng(0).integers(np.subtract(shape, sides) + 1, size=(count, 3))
        blocks = torch.full((count, sides[0] + 1, *sides[1:]), torch.nan)
        for k in range(shape[-1]):
            cutting = [(n, at) for n, at in enumerate(corners) if 0 <= k - at[2] < sides[2]]
            plane = self._source.read(0, k, k + 1)[0, 0, ..., 0] if cutting else torch.empty(0)
            for n, (i, j, first) in cutting:
                blocks[n, :-1, :, k - first] = plane[i : i + sides[0], j : j + sides[1]]
        return blocks.flatten(0, 1)[None, None]
