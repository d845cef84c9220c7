"""All that a report shows of a job."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchdiff.io.scan import Origin, Scan, has_orientation, origin_of
from torchdiff.io.voxels import in_hounsfield_units
from torchdiff.measure.evidence import Measurements
from torchdiff.measure.noise.estimates import Sigma, as_level
from torchdiff.measure.removal import in_words, verdict_map

SOFT_TISSUE = (-160.0, 240.0)


class Comparison(NamedTuple):
    title: str
    scan: Scan
    """The scan before filtering. After upsampling it has fewer voxels than the result."""
    result: Tensor
    account: str
    """What was done, in whole sentences."""
    notes: tuple[str, ...] = ()
    spacing: Sequence[float] = ()
    """The spacing that the filter used."""
    noises: Sequence[Sigma] = ()
    """The noise of each volume; empty if it is not known."""
    score: float | None = None
    """The verdict's score."""
    finding: str | None = None
    measurements: Measurements = Measurements()
    methods: str = ""
    """A paragraph for a paper."""

    def bare(self) -> "Comparison":
        """A copy without the source's headers."""
        scan = self.scan
        origin = Origin(origin_of(scan).format if has_orientation(scan) else "NumPy")
        return self._replace(
            scan=Scan(scan.image, scan.affine, modality=scan.modality, _origin=origin)
        )

    @property
    def is_ct(self) -> bool:
        return self.scan.modality == "CT" or in_hounsfield_units(self.scan.image)

    def verdict_in_words(self) -> str:
        words = "" if self.score is None else in_words(self.score, self.finding)
        return words and f"{words[0].upper()}{words[1:]}."

    def measurements_in_words(self) -> str:
        clauses = self.measurements.clauses()
        return f"In this scan {'; '.join(clauses)}." if clauses else ""

    def noise_map(self, volume: int) -> Tensor:
        like = self.result[:1]
        return as_level(self.noises[volume], like).expand_as(like)

    def verdict_map(self, volumes: slice = slice(None)) -> Tensor:
        return verdict_map(self.scan.image[volumes], self.result[volumes], self.spacing)


def window(volume: Tensor, is_ct: bool = False) -> tuple[float, float]:
    """Display limits: soft tissue for CT, and else nearly the whole range."""
    if is_ct or in_hounsfield_units(volume):
        return SOFT_TISSUE
    values = sample(volume)
    low, high = np.percentile(values, [0.5, 99.7]) if len(values) else (0.0, 1.0)
    return float(low), float(high if high > low else low + 1)


def sample(volume: Tensor) -> Tensor:
    """An evenly spaced sample of the volume's finite values."""
    values = volume.flatten()[:: volume.numel() // 200_000 | 1]
    return values[values.isfinite()]


def typical_change(before: Tensor, after: Tensor) -> float:
    """The RMS difference over the voxels that changed, with outliers clipped."""
    step = before.numel() // 200_000 | 1
    change = (before.flatten()[::step] - after.flatten()[::step]).nan_to_num(0, 0, 0).double()
    sizes = change[change != 0].abs()
    if not len(sizes):
        return 0.0
    return float(sizes.clamp_max(3 * sizes.quantile(0.99)).square().mean().sqrt())
