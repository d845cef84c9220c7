"""Measuring what a filter did to a scan, and the verdict that follows from that."""

import contextlib
import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchdiff.core.image import keep
from torchdiff.measure import evidence, removal
from torchdiff.measure.evidence import Block, Measurements
from torchdiff.measure.noise import rician
from torchdiff.measure.noise.parts import Reference, levels
from torchdiff.messages import Message
from torchdiff.workflows.pipeline.correct import Floor
from torchdiff.workflows.pipeline.estimate import noise_map
from torchdiff.workflows.pipeline.inspection import Inspection
from torchdiff.workflows.pipeline.source import Source
from torchdiff.workflows.settings import Settings

_VOLUMES, _SERIES_VOLUMES, _SAMPLE = 3, 8, 40_000  # the most that are looked at
# The test blocks' fraction of a volume, their least size and their greatest number.
_BLOCK_FRACTION, _BLOCK_VOXELS, _BLOCKS = 0.015, 32_768, 4
_SERIES_VOXELS, _SERIES_VALUES = 14_000, 6_000_000  # the least of a block, and its most values
_NEAR_FLOOR, _MUCH = 4.0, 0.25  # sigmas, and the fraction of a series' tissue below that


class Refilters(Protocol):
    """A filter step that can be run again on a part of its scan."""

    spacing: tuple[float, ...]
    is_series: bool

    def image(self, volume: int) -> Source:
        """One volume as the filter got it, on the filter's own grid."""

    def reference(self, volume: int) -> Reference: ...

    def block(self, volume: int, box: list[slice]) -> Block: ...


class Review(NamedTuple):
    measurements: Measurements
    score: float
    finding: str
    """One of `removal.FINDINGS`."""

    def record(self) -> dict[str, object]:
        statistics = dict(vars(self.measurements))
        verdict = {"score": round(self.score, 3), "removed_anatomy": self.score > removal.THRESHOLD}
        return {"verdict": verdict | {"finding": self.finding}, "measurements": statistics}


class _Sample(NamedTuple):
    """A subsample of one volume inside the mask. Each image is NaN where it has no measurement."""

    volume: int
    before: Tensor
    after: Tensor
    sigma: Tensor


def review(
    found: Inspection,
    step: Refilters,
    images: tuple[Source, Source],
    settings: Settings,
    floor: Floor | None = None,
    is_preset: bool = False,
) -> Review:
    """Measure and report what the step did. `images` are the scan before and after."""
    reporter, most = found.space.reporter, _SERIES_VOLUMES if step.is_series else _VOLUMES
    volumes = [found.kept[k] for k in removal.spread(len(found.kept), most)]
    stride = (math.prod(map(len, found.extent)) * len(volumes) / _SAMPLE) ** (1 / len(found.extent))
    lattice = [each[len(each) // 2 % (n := math.ceil(stride)) :: n] for each in found.extent]
    samples = [_sample(found, step, images, floor, volume, lattice) for volume in volumes]
    statistics = _statistics(step, samples, lattice, found.source.shape, settings)
    uncertainty = max(step.reference(volume).uncertainty for volume in volumes)
    if settings.sigma is not None and uncertainty:
        text = "{sigma} is far more than the scan shows, and the measurements use {:.3g}."
        shown = float(levels([step.reference(volumes[0]).noise]).mean())
        reporter.note(Message(text, shown))
    if is_preset and settings.strength <= 1 and settings.sigma is None:
        uncertainty += removal.USUAL_UNCERTAINTY  # a preset's excess is mostly the estimate's error
    score, finding = removal.judge(
        statistics.get("removed"), statistics.get("noise_kept"), uncertainty
    )
    if statistics.get("removed") == math.inf:  # there is no noise to compare it with
        del statistics["removed"]
    measured = Measurements(**statistics)

    for index, clause in enumerate(measured.clauses()):
        reporter.say("" if index else "Measured", clause)
    if found.source.count >= 3 and found.is_mr_magnitude and not settings.rician:
        _note_floor(samples, found)
    if score > removal.THRESHOLD:
        text = removal.in_words(score, finding)
        reporter.warn(Message("{}: {}.", text, _remedy(settings, is_preset)))
    else:
        reporter.say("Verdict", removal.in_words(score, finding))
    return Review(measured, score, finding)


def _sample(
    found: Inspection,
    step: Refilters,
    images: tuple[Source, Source],
    floor: Floor | None,
    volume: int,
    lattice: Sequence[Tensor],
) -> _Sample:
    before, reference = images[0], step.reference(volume)
    if found.measured is not found.source:
        before = before.derived(lambda *at: keep(found.valid(*at), images[0].read(*at), math.nan))
    x, y = before.pick(volume, lattice), images[1].pick(volume, lattice)
    if floor is not None:  # the bias is no part of what the filter removed
        sigma, coils = floor.sigma.pick(volume, lattice), floor.coils
        y = torch.hypot(y, sigma) if coils is None else rician.mean_magnitude(y, sigma, coils)
    own = step.image(volume)  # the noise is on the filter's grid, which may be coarser
    ratios = zip(lattice, own.shape[2:], before.shape[2:], strict=True)
    sigma = noise_map([reference.noise], own).pick(
        0, [at * n // stored for at, n, stored in ratios]
    )
    return _Sample(volume, x.where(x.isfinite() & (x != 0), math.nan), y, sigma)


def _tissue(sample: _Sample) -> tuple[Tensor, float]:
    values = sample.after.abs() if sample.after.is_complex() else sample.after
    valid = sample.before.isfinite() & values.isfinite()
    if not valid.any():
        return valid, 0.0
    level = evidence.tissue_level(values[valid], float(sample.sigma[valid].median()))
    return valid & (values > level), level


def _statistics(
    step: Refilters,
    samples: list[_Sample],
    lattice: Sequence[Tensor],
    shape: Sequence[int],
    settings: Settings,
) -> dict[str, float]:
    tissues = [_tissue(each) for each in samples]
    own = step.image(samples[0].volume)
    voxels, least = _BLOCK_FRACTION * math.prod(own.shape[2:]), _BLOCK_VOXELS
    count = min(max(int(voxels / least), 2 if voxels > least / 10 else 1), _BLOCKS)
    voxels = min(max(voxels / count, least), 2 * least)
    if step.is_series:
        count, voxels = 1, min(max(voxels / 4, _SERIES_VOXELS), _SERIES_VALUES / shape[0])
    indices = tissues[0][0][0].any(0).nonzero()
    places = torch.stack([planes[indices[:, k]] for k, planes in enumerate(lattice)], 1)
    places = places * torch.tensor(own.shape[2:]) // torch.tensor(shape[2:])

    trials = []
    for k, box in enumerate(
        evidence.boxes(places, own.shape[2:], step.spacing, int(voxels), count)
    ):
        # A layer with a map of its own takes only the whole scan. Its warnings have been given.
        with (
            contextlib.suppress(ValueError, RuntimeError),
            warnings.catch_warnings(action="ignore"),
        ):
            index = k % len(samples)
            trials.append(evidence.trial(step.block(samples[index].volume, box), tissues[index][1]))
    statistics, back = evidence.ratios(trials), settings.keep_noise
    for name in {"noise_kept", "contrast_kept", "response_kept"} & statistics.keys():
        statistics[name] += back * (1 - statistics[name])
    if back:  # the test blocks were filtered without keep_noise
        statistics.pop("added_smoothness", None)
    if "contrast_kept" in statistics:
        statistics["spot_size"] = evidence.spot_size(own.header.spacing, own.shape[2:])

    if (
        tuple(shape[2:]) != own.shape[2:] and "removed" in statistics
    ):  # sigma is that of the filter's grid
        return statistics | {"removed": (1 - back) * math.sqrt(statistics["removed"])}
    removed = noise = 0.0
    for each, (tissue, _) in zip(samples, tissues, strict=True):
        removed += float((each.before - each.after)[tissue].abs().double().square().sum())
        noise += float(each.sigma[tissue].double().square().sum()) * (1 + each.after.is_complex())
    statistics.pop("removed", None)
    if (noise or removed) and sum(int(each.sum()) for each, _ in tissues) >= evidence.LEAST_VOXELS:
        statistics["removed"] = math.sqrt(removed / noise) if noise else math.inf
    return statistics


def _note_floor(samples: list[_Sample], found: Inspection) -> None:
    tissue = torch.stack([_tissue(each)[0] for each in samples]).any(0)
    ratios = torch.cat([(each.after / each.sigma)[tissue & (each.sigma > 0)] for each in samples])
    if (near := float((ratios < _NEAR_FLOOR).float().mean())) > _MUCH:
        text = (
            "{:.0%} of the series' tissue is below {:g} times the noise, where magnitude "
            "images have a Rician bias. Filtering keeps that bias, which lowers FA and "
            "diffusivity: {rician:True} removes it."
        )
        found.space.reporter.note(Message(text, near, _NEAR_FLOOR))


def _remedy(settings: Settings, is_preset: bool) -> str:
    if settings.strength > 1:
        return Message("lower {strength} to 1")
    if settings.sigma is not None and settings.sigma_origin == "given":
        return Message("check that {sigma} is not too high, or leave it out")
    if (settings.coils or 1) > 1:
        return Message("check that {coils} is not too high")
    if not is_preset:
        return Message("filter less, or use the default preset, which follows the noise")
    return Message("put some of it back with {keep_noise}, or lower {strength}")
