"""Inspect: what a scan is, decided once and from all of it."""

import dataclasses
import functools
import math
import operator
from collections.abc import Iterable, Sequence
from pathlib import Path

import torch
from torch import Tensor, nn

from torchdiff.core.image import checked_image, keep
from torchdiff.io.scan import Scan, gradients_of, origin_of, slice_axis
from torchdiff.io.sidecars import NOISE_SCAN, PHASE, is_phase
from torchdiff.io.voxels import in_hounsfield_units
from torchdiff.measure.noise.sampling import Voxels, voxels_of
from torchdiff.measure.outliers import OutlierLimits
from torchdiff.measure.phase import is_wrapped
from torchdiff.measure.survey import Survey, label_values, noise_scans, plane_maxima, survey
from torchdiff.messages import ArgumentError
from torchdiff.solvers.acquired import AcquiredGrid, find_grid
from torchdiff.workflows.pipeline.source import Source, on_grid_of, open_file, outline
from torchdiff.workflows.pipeline.workspace import Workspace
from torchdiff.workflows.reporter import Reporter

_SAMPLE, _LEAST_SAMPLE, _ALL_SAMPLES = 60_000, 4_000, 2_000_000  # voxels: of a volume, of a scan
_UNWEIGHTED = 50  # a b-value up to which a volume needs no direction
# A magnitude image has at most this fraction of negative voxels, from interpolation.
_MOST_NEGATIVE = 0.2
# So small a fraction does not show that the quantity itself can be negative.
_STRAY_NEGATIVE = 0.001


def working_mask(sources: Sequence[Source], mask: Source | None, space: Workspace) -> Source | None:
    """Where to work: inside the user's mask, and outside what any source marks as padding."""
    first = sources[0]
    shape, paddings = (1, 1, *first.shape[2:]), [each.header.mask for each in sources]
    parts = [
        Source.of(Scan(each.flatten(0, 1).all(0).reshape(shape)))
        for each in paddings
        if each is not None
    ]
    if mask is not None:
        given = on_grid_of(mask, first)
        if given.shape[:2] != (1, 1):
            raise ValueError(f"{given.name} holds several volumes: give a mask with one.")
        parts.append(space.store(given.derived(lambda *at: given.read(*at).abs() > 0, torch.bool)))
        if not any(inside.any() for inside in space.slabs(parts[-1], 0)):
            raise ValueError(
                f"{given.name} is zero everywhere: give a mask that is non-zero where to work."
            )
    if len(parts) < 2:
        return parts[0] if parts else None
    header = outline(first.header, shape, torch.bool)
    return Source(header, lambda *at: functools.reduce(operator.and_, [p.read(*at) for p in parts]))


def inspect(
    source: Source, mask: Source | None, space: Workspace, limits: OutlierLimits | None = None
) -> "Inspection":
    """Inspect a scan within a `working_mask`. Call `tell` on the result to report the findings."""
    values, limits = _masked(source.magnitude(), mask, 0), limits or OutlierLimits()
    voxels: float = min(max(_ALL_SAMPLES // source.count, _LEAST_SAMPLE), _SAMPLE)
    if mask is not None:
        inside = sum(int(part.count_nonzero()) for part in space.slabs(mask, 0))
        voxels = min(voxels * math.prod(mask.shape) / max(inside, 1), 8 * voxels)
    surveys = [
        survey(functools.partial(space.slabs, values, k), _lattice(values, k, voxels), limits)
        for k in range(source.count)
    ]
    return Inspection(source, mask, surveys, _other_volumes(source.header, surveys), space, limits)


def _lattice(source: Source, volume: int, voxels: float) -> Tensor:
    """A sample of about `voxels` voxels, evenly spread over all of a volume."""
    sizes = source.shape[2:]
    rank = max(sum(size > 1 for size in sizes), 1)
    step = max(round((math.prod(sizes) / voxels) ** (1 / rank)), 1)
    return source.pick(volume, [slice(min(step, size) // 2, None, step) for size in sizes])


def _other_volumes(scan: Scan, surveys: Sequence[Survey]) -> dict[int, str]:
    """The volumes that are not images of the series, such as noise scans, with their kinds.

    If that would be all of them, there are none.
    """
    named, table = origin_of(scan).kinds, gradients_of(scan)
    kinds = {k: kind for k, kind in enumerate(named) if kind and len(named) == len(surveys)}
    if table is not None and table.vectors is not None and table.vectors.any():
        is_trace = (table.values > _UNWEIGHTED) & ~table.vectors.any(1)
        kinds |= dict.fromkeys(is_trace.nonzero()[0].tolist(), "a trace image")
    kinds |= {k: "blank" for k, each in enumerate(surveys) if all(map(torch.all, each.flat))}
    rest = {index: each for index, each in enumerate(surveys) if index not in kinds}
    kinds |= dict.fromkeys(
        noise_scans(rest, None if table is None else table.values.tolist()), NOISE_SCAN
    )
    return kinds if len(kinds) < len(surveys) else {}


def holds_phase(source: Source) -> bool:
    """Whether the file's name or its sidecar says that it is a phase image."""
    name = source.name if isinstance(source.name, Path) else Path("image")
    return is_phase(name, origin_of(source.header).facts or {})


def check_no_phase(found: "Inspection", volumes: Iterable[int], verb: str) -> None:
    """Raise if the name, the headers or the values show a phase image."""
    source, kinds = found.source, dict(enumerate(origin_of(found.header).kinds))
    is_named = holds_phase(source) or PHASE in map(kinds.get, volumes)
    if is_named or is_wrapped(found.space.slabs(source, found.kept[0])):
        text = (
            "{} {} a phase image, which wraps: {} the real and the imaginary part instead, or "
            "unwrap it and give it another name."
        )
        raise ArgumentError(text, source.name, "is" if is_named else "has the values of", verb)


def _masked(source: Source, mask: Source | None, value: float) -> Source:
    """The source with `value` outside the mask, so that what lies there has no influence."""
    if mask is None:
        return source
    return source.derived(lambda k, *at: source.read(k, *at).where(mask.read(0, *at), value))


@dataclasses.dataclass(frozen=True, eq=False)
class Inspection:
    source: Source
    mask: Source | None
    surveys: list[Survey]
    others: dict[int, str]
    """The volumes that are not images of the series, and what each of them is."""
    space: Workspace
    limits: OutlierLimits

    def for_filter(self, layer: nn.Module) -> "Inspection":
        """The inspection with this filter's outlier limits, if it is or holds a preset."""
        held = (getattr(part, "outlier_limits", None) for part in layer.modules())
        limits = next(filter(None, held), self.limits)
        return (
            self if limits == self.limits else inspect(self.source, self.mask, self.space, limits)
        )

    @property
    def header(self) -> Scan:
        return self.source.header

    @property
    def kept(self) -> list[int]:
        return [index for index in range(self.source.count) if index not in self.others]

    @functools.cached_property
    def has_hounsfield_units(self) -> bool:
        """Whether the values look like CT, judged without the mask, which would hide the air."""
        voxels = max(_ALL_SAMPLES // 10 // len(self.kept), _LEAST_SAMPLE)
        sample = torch.cat([_lattice(self.source, k, voxels).flatten() for k in self.kept])
        sample = sample[sample != 0]
        return not sample.is_complex() and len(sample) > 0 and in_hounsfield_units(sample)

    @property
    def is_magnitude(self) -> bool:
        negative = torch.stack([self.surveys[index].negative for index in self.kept])
        return bool(negative.mean() <= _MOST_NEGATIVE)

    @property
    def is_mr_magnitude(self) -> bool:
        """Whether the scan may be a magnitude MR image, by its modality and its values."""
        is_mr = self.header.modality in (None, "MR") and not self.header.image.is_complex()
        return is_mr and all(self.is_non_negative(index).all() for index in self.kept)

    def is_non_negative(self, volume: int) -> Tensor:
        """For each channel, whether it is non-negative except for a few stray voxels."""
        return self.surveys[volume].negative <= _STRAY_NEGATIVE

    def labels(self) -> Tensor | None:
        """The values of a scan that looks like a label map; else None."""
        first = self.kept[0]
        slabs = functools.partial(self.space.slabs, self.source, first)
        return label_values(slabs, _lattice(self.source, first, _LEAST_SAMPLE))

    def acquired_grid(
        self, spacing: Sequence[float], dimensions: int | None
    ) -> AcquiredGrid | None:
        """The coarser grid from which the scan was interpolated, if it was."""
        return find_grid(self.voxels(self.kept[0]), spacing, dimensions)

    @functools.cached_property
    def _zero_slices(self) -> list[Tensor]:
        """For each axis, the planes that are zero in every volume, if slices may lie across it."""
        shape, steps, across = self.source.shape[2:], self.header.spacing, slice_axis(self.header)
        is_volume = len(shape) == 3 and 1 not in shape
        return [
            torch.stack(planes).all(0)
            & (is_volume and (axis == across or 1.1 * steps[axis] >= max(steps)))
            for axis, planes in enumerate(
                zip(*[self.surveys[k].zero for k in self.kept], strict=True)
            )
        ]

    @functools.cached_property
    def _lost_slices(self) -> list[Tensor]:
        """The zero slices that lie alone between two slices with data, and so are not
        background."""
        padded = (torch.nn.functional.pad(zero, (1, 1), value=True) for zero in self._zero_slices)
        return [each[1:-1] & ~each[:-2] & ~each[2:] for each in padded]

    @functools.cached_property
    def _mostly_flat(self) -> list[Tensor]:
        by_axis = zip(*[self.surveys[index].flat for index in self.kept], strict=True)
        return [torch.stack(planes).float().mean(0) >= 0.5 for planes in by_axis]

    def _blank_slices(self, volume: int) -> list[Tensor]:
        """For each axis, the planes that this volume lacks and most others have."""
        own = self.surveys[volume].flat
        return [flat & ~usual for flat, usual in zip(own, self._mostly_flat, strict=True)]

    @functools.cached_property
    def extent(self) -> list[Tensor]:
        """For each axis, the numbers of the planes that the mask touches."""
        if self.mask is None:
            return [torch.arange(size) for size in self.source.shape[2:]]
        slabs = (part.to(torch.uint8) for part in self.space.slabs(self.mask, 0))
        return [each.nonzero().flatten() for each in plane_maxima(slabs)]

    def inside(self, start: int = 0, stop: int | None = None) -> Tensor | None:
        """The planes `start` to `stop` of the mask, or None if there is no mask."""
        return None if self.mask is None else self.mask.read(0, start, stop)

    def valid(self, volume: int, start: int, stop: int) -> Tensor | None:
        """Which voxels of these planes are measurements inside the mask; None if all are."""
        own, masks = self.surveys[volume], [self.inside(start, stop)]
        if own.extremes or not own.is_finite:
            masks.append(self.source.read(volume, start, stop).abs() < own.limit)
        if volume not in self.others:
            masks += _outside(self._lost_slices, start, stop)
            masks += _outside(self._blank_slices(volume), start, stop)
        return _all(masks)

    def changeable(self, volume: int, start: int, stop: int) -> Tensor | None:
        """The voxels that denoising may change; None if it may change all."""
        if volume in self.others:
            return torch.tensor(False)
        return _all([self.valid(volume, start, stop), *_outside(self._zero_slices, start, stop)])

    @functools.cached_property
    def measured(self) -> Source:
        """The scan as estimates and filters get it, beside the mask.

        Masked voxels are NaN, and extreme voxels and lost slices infinite. A slice that one volume
        lacks is a copy of the nearest, or it would keep the joint filter from all volumes.
        """
        source = _masked(self.source, self.mask, math.nan)

        def read(volume: int, start: int, stop: int) -> Tensor:
            *within, last = map(_nearest_present, self._blank_slices(volume))
            if last is None:
                x = source.read(volume, start, stop)
            else:
                low, high = int(last[start]), int(last[stop - 1]) + 1
                x = source.read(volume, low, high)[..., last[start:stop] - low]
            for dim, index in enumerate(within, 2):
                x = x if index is None else x.index_select(dim, index)
            masks = _outside(self._lost_slices, start, stop)
            if self.surveys[volume].extremes:
                masks.append(~(x.abs() >= self.surveys[volume].limit))
            return keep(_all(masks), x, math.inf)

        gaps = [*self._lost_slices, *[each for k in self.kept for each in self._blank_slices(k)]]
        is_plain = not any(each.extremes for each in self.surveys) and not any(map(torch.any, gaps))
        return source if is_plain else source.derived(read)

    def voxels(self, volume: int) -> Voxels:
        """One volume's measurements, for the noise estimates."""
        if self.space.on_disk:
            return self.measured.voxels(volume)
        return voxels_of(checked_image(self.measured.read(volume)))

    def tell(self, reporter: Reporter) -> "Inspection":
        for kind in dict.fromkeys(self.others.values()):
            numbers = [str(index) for index, own in self.others.items() if own == kind]
            which = "volume" if len(numbers) == 1 else "each of volumes"
            reporter.note(
                f"{which} {', '.join(numbers)}, counted from 0, is {kind}, and is left as it is."
            )
        if count := sum(self.surveys[index].extremes for index in self.kept):
            subject = "1 voxel has" if count == 1 else f"{count} voxels have"
            reporter.note(
                f"{subject} an extreme value, as from a failed fit. Such voxels take no part, and "
                "are not filtered."
            )
        return self


def read_mask(path: Path | None, scans: Sequence[Scan], name: object) -> Tensor | None:
    """The `working_mask` of scans in memory."""
    sources, given = [Source.of(scan, name) for scan in scans], open_file(path) if path else None
    mask = working_mask(sources, given, Workspace(Reporter()))
    return None if mask is None else mask.read(0)


def screened(scan: Scan) -> Scan:
    """The scan with infinity in place of invalid voxels, for a job that only measures or learns."""
    found = inspect(Source.of(scan), None, Workspace(Reporter()))
    if found.measured is found.source:
        return scan
    valid = (found.valid(index, 0, found.source.depth) for index in range(found.source.count))
    hidden = [keep(each, found.source.read(k), math.inf) for k, each in enumerate(valid)]
    return dataclasses.replace(scan, image=torch.cat(hidden))


def _outside(planes: list[Tensor], start: int, stop: int) -> list[Tensor | None]:
    """Masks that leave out these planes of each axis, for a range of the last."""
    ranges = [*planes[:-1], planes[-1][start:stop]]
    return [
        ~each.reshape(-1, *[1] * (len(planes) - 1 - axis))
        for axis, each in enumerate(ranges)
        if each.any()
    ]


def _all(masks: Iterable[Tensor | None]) -> Tensor | None:
    present = [mask for mask in masks if mask is not None]
    return functools.reduce(operator.and_, present) if present else None


def _nearest_present(blank: Tensor) -> Tensor | None:
    """For each plane, the nearest that is not blank; None if there is nothing to replace."""
    if not blank.any() or blank.all():
        return None
    present = (~blank).nonzero().flatten()
    return present[(torch.arange(len(blank))[:, None] - present).abs().argmin(1)]
