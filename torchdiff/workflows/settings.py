"""What a job is asked to do. This loads nothing heavy, so the commands' help can use it."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchdiff._version import PRESET_VERSIONS as VERSIONS

if TYPE_CHECKING:
    import torch

    from torchdiff.measure.noise.estimates import Sigma

PRESETS = tuple(VERSIONS)
PINNED = tuple(f"{name}@{number}" for name in PRESETS for number in VERSIONS[name])
METHODS = {
    "perona-malik": "PeronaMalik",
    "adaptive": "AdaptiveDiffusion",
    "operational": "OperationalDiffusion",
    "implicit": "ImplicitDiffusion",
    "curvature": "CurvatureDiffusion",
    "edge": "TensorDiffusion",
    "coherence": "TensorDiffusion",
}
SLICE_PROFILES = ("box", "gaussian")
VOLUMES = ("joint", "separate")
PAIR_METHODS = ("isotropic", "anisotropic", "wavelet")

# The settings of `ReverseDiffusion` with the least error on the back of Colin27, for each start.
# scripts/papers/salvado.py finds them.
SMOOTH: Mapping[str, Any] = {"start": "smooth", "iterations": 1, "rate": 0.25}
NEAREST: Mapping[str, Any] = {"start": "nearest", "tolerance": 0.8}


@dataclasses.dataclass(frozen=True, kw_only=True)
class FilterChoice:
    """At most one way to name the filter. With none, the scan decides."""

    preset: str | None = None
    method: str | None = None
    layer: "torch.nn.Module | Path | None" = None
    options: Mapping[str, float | str | list[float]] = dataclasses.field(default_factory=dict)
    """Keywords for the method's constructor."""

    @property
    def file(self) -> Path | None:
        return self.layer if isinstance(self.layer, Path) else None


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """How the filter is applied, as for `denoise`."""

    strength: float = 1.0
    sigma: "Sigma | Path | None" = None
    """The given noise: a number, a profile, a map shaped like the scan's image, or a map's file."""
    sigma_origin: str = "given"
    noise: str | None = None
    rician: bool = False
    coils: int | None = None
    tune: bool = False
    minutes: float | None = None
    coupled: bool = False
    volumes: str | None = None
    phase_turn: float | None = None
    keep_noise: float = 0.0
    dimensions: int | None = None
    device: "str | torch.device" = "cpu"

    @property
    def sigma_file(self) -> Path | None:
        return self.sigma if isinstance(self.sigma, Path) else None


@dataclasses.dataclass(frozen=True, kw_only=True)
class Files:
    """How a job reads and writes."""

    mask: Path | None = None
    series: tuple[str, ...] = ()
    """The series to take from DICOM folders: one for all inputs, or one for each."""
    dtype: str = "float32"
    max_memory: int | None = None
    """The memory limit of the whole process, in bytes."""
    phase: Path | None = None
    labels: Path | None = None
    labels_output: Path | None = None
    noise_map: Path | None = None
    report: Path | None = None
    viewer: Path | None = None
    """The page of one scan in a cohort. It replaces an older one; a scan kept on disk gets none."""
    sidecar: bool = False
    sidecar_keys: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    """Extra keys for the sidecar, beside the source's and the record of the run."""
    overwrite: bool = False

    def series_of(self, index: int) -> str | None:
        return self.series[min(index, len(self.series) - 1)] if self.series else None


@dataclasses.dataclass(frozen=True, kw_only=True)
class Study:
    """The options for a BIDS dataset."""

    desc: str | None = None
    """The label that marks the outputs' names as derivatives."""
    participant_label: tuple[str, ...] = ()


@dataclasses.dataclass(frozen=True, kw_only=True)
class PairChoice:
    """The filter options of `denoise_pair`."""

    preset: str | None = None
    method: str | None = None
    layer: "torch.nn.Module | Path | None" = None
    noise_reduction: float | None = None
    tau: float | None = None
    beta: float | None = None
    gamma: float | None = None
    cycles: int | None = None
    levels: int | None = None
    power: float | None = None

    @property
    def is_from_paper(self) -> bool:
        """Whether anything asks for one of Mayer's methods."""
        return self != PairChoice(preset=self.preset)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Upsampling:
    """The options of `upsample`."""

    factor: int | Sequence[int] | None = None
    isotropic: bool = False
    voxel_size: float | Sequence[float] | None = None
    cubes: float | None = None
    like: Any = None
    """A path or an image."""
    thickness: float | None = None
    slice_profile: str | None = None
    layer: "torch.nn.Module | Path | None" = None
    denoise: bool = False
    tune: bool = False
    minutes: float | None = None
    start: str | None = None
    tolerance: float | None = None
    iterations: int | None = None
    device: "str | torch.device" = "cpu"

    @property
    def is_from_paper(self) -> bool:
        """Whether anything asks for Salvado's method."""
        return (self.start, self.tolerance, self.iterations) != (None, None, None)

    @property
    def files(self) -> list[Path | None]:
        """The files that the job reads beside its scan."""
        return [each for each in (self.layer, self.like) if isinstance(each, Path)]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Training:
    """How long and where Lightning trains."""

    steps: int | None = None
    minutes: float | None = None
    checkpoints: Path | None = None
    """A folder for logs and checkpoints, from which a run resumes."""
    accelerator: str = "cpu"
    devices: int = 1
    nodes: int = 1


@dataclasses.dataclass(frozen=True, kw_only=True)
class FitData:
    """What a fit learns, and from what."""

    scans: Sequence[Any]
    """Paths or scans, as are `clean` and `second`."""
    clean: Sequence[Any] = ()
    second: Sequence[Any] = ()
    repeats: bool = False
    learn: Sequence[str] | None = None
    sigma: float | None = None
    dimensions: int | None = None
    seed: int = 0
