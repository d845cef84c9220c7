"""Every estimate of a scan's noise, side by side."""

import dataclasses

from torch import Tensor

from torchdiff.core.image import checked_image, working_spacing
from torchdiff.io.scan import Scan
from torchdiff.measure.noise import notes as noise_notes
from torchdiff.measure.noise.estimates import estimate_noise, profile_noise
from torchdiff.measure.noise.quietest import quietest_windows
from torchdiff.workflows.pipeline.inspection import screened
from torchdiff.workflows.reporter import Reporter


@dataclasses.dataclass(frozen=True)
class QuietWindow:
    sd: float
    corner: list[int]
    size: tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class VolumeNoise:
    """The noise estimates of one volume. The fields are the keys of the command's JSON."""

    volume: int
    sigma: float
    """The wavelet estimate."""
    correlated: float
    """The sigma of the `NoiseProfile`. The next three fields are from it too."""
    correlation: list[float]
    uncertainty: float
    noise_fraction: float
    notes: list[str]
    background: QuietWindow | None
    tissue: QuietWindow | None


def survey_noise(
    scan: Scan, mask: Tensor | None, dimensions: int | None, reporter: Reporter
) -> list[VolumeNoise]:
    """One entry for each volume and channel."""
    scan = screened(scan)
    spacing, found = working_spacing(scan.spacing, scan.image.shape[2:], dimensions), []
    for index, volume in enumerate(scan.image.flatten(0, 1)[:, None, None]):
        windows = quietest_windows(checked_image(volume, scan.spacing, mask))
        profile = profile_noise(volume, spacing=spacing, mask=mask)
        entry = VolumeNoise(
            volume=index,
            sigma=estimate_noise(volume, spacing=spacing, mask=mask).item(),
            correlated=profile.sigma.item(),
            correlation=profile.correlation[0, 0].tolist(),
            uncertainty=profile.uncertainty.item(),
            noise_fraction=profile.noise_fraction.item(),
            notes=[reporter.phrase(note) for note in noise_notes.notes([profile])],
            background=_window(windows.background, windows.background_corner, windows.size),
            tissue=_window(windows.tissue, windows.tissue_corner, windows.size),
        )
        found.append(entry)
    return found


def _window(deviation: Tensor, corner: Tensor, size: tuple[int, ...]) -> QuietWindow | None:
    return QuietWindow(deviation.item(), corner[0, 0].tolist(), size) if deviation else None
