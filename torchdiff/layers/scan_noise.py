"""Which noise applies to a call, and a whole scan's estimate for the windows cut from it."""

import contextlib
import warnings
from collections.abc import Callable, Iterator

import torch
from torch import Tensor, nn

from torchdiff.core.image import Spacing, checked_image
from torchdiff.core.interface import CallDefaults, Filter
from torchdiff.core.runtime import concrete
from torchdiff.core.subclasses import noted_noise, own_spacing
from torchdiff.measure.noise.estimates import Sigma, measure
from torchdiff.measure.noise.profile import NoiseProfile, corrected, without_map
from torchdiff.measure.noise.sampling import voxels_of
from torchdiff.measure.noise.series import GROUP, series_noise


def applicable_noise(
    layer: Filter,
    given: Sigma | None = None,
    *,
    estimate: Callable[[], Sigma | None],
    must_estimate: bool = False,
) -> Sigma | None:
    """The noise that a layer should use; layers, workflows and training all ask this.

    It is `given` if there is one, or else the sigma that the layer was built with, or else
    ``estimate()`` times the layer's correction. None leaves the estimate to the scheme.
    """
    if given is not None:
        return given
    if layer.call_defaults.sigma is not None and not must_estimate:
        return layer.call_defaults.sigma
    found, factor = estimate(), layer.call_defaults.correction
    if found is None or factor is None:
        return found
    return corrected(found, factor) if isinstance(found, NoiseProfile) else found * factor


@contextlib.contextmanager
def whole_scan(
    model: nn.Module, scan: Tensor, *, spacing: Spacing = None, mask: Tensor | None = None
) -> Iterator[None]:
    """Let a model's filters treat every input as a window of this scan.

    They take the scan's spacing, and one estimate of its noise in place of one for each window. A
    window does not say where it lies, so that estimate has no map. A sigma or a spacing given to a
    call or a constructor still takes precedence. The model is changed for the duration, so give
    each thread its own.

    Args:
        model: A layer, or any module that holds some.
        scan: Shaped (1, C, *spatial), in the intensities in which the filters will get it.
        spacing: By default that of a `MetaTensor`.
        mask: The voxels in which to estimate the noise.

    Examples:
        >>> from torchdiff import PeronaMalik
        >>> layer, scan = PeronaMalik(), torch.randn(1, 1, 64, 64)
        >>> with whole_scan(layer, scan):
        ...     window = layer(scan[..., :32])
        >>> torch.allclose(window[..., :27], layer(scan)[..., :27], atol=1e-5)
        True
    """
    if len(checked_image(scan).values) != 1:
        raise ValueError(
            f"the scan has shape {tuple(scan.shape)}, and windows of several scans would be mixed: "
            "take one scan at a time, shaped (1, C, *spatial)."
        )
    layers = _filters(model)
    if not layers:
        raise ValueError("the model holds no torchdiff layer: give the module that does.")
    if spacing is None and (rows := own_spacing(scan)):
        spacing = rows[0]
    before = [layer.of_scan for layer in layers]
    try:
        for layer in layers:
            if layer.traits.stops_itself or layer.traits.reads_gradients:
                warnings.warn(
                    f"{type(layer).__name__} takes its threshold or its stop from each window: "
                    "filter the whole scan first, and slide only the network.",
                    stacklevel=3,
                )
            sigma = None
            if layer.traits.follows_noise and layer.call_defaults.sigma is None:
                sigma = scan_noise(layer, scan, layer.call_defaults.spacing or spacing, mask)
            layer.of_scan = CallDefaults(spacing, sigma)
        yield
    finally:
        for layer, held in zip(layers, before, strict=True):
            layer.of_scan = held


def _filters(module: nn.Module) -> list[Filter]:
    """The outermost filters in a module. They pass the scan's noise on to their children."""
    if isinstance(module, Filter):
        return [module]
    return [layer for child in module.children() for layer in _filters(child)]


def estimate_for(layer: Filter, x: Tensor, spacing: Spacing, mask: Tensor | None) -> Sigma:
    """The blind estimate that a layer of single images makes, before its correction."""
    if mask is not None and torch.as_tensor(mask).ndim == x.ndim and x.shape[1] == 1:
        mask = torch.as_tensor(mask).bool().any(1, keepdim=True)  # x may be the guide of several
    image = checked_image(x, spacing, mask)
    chosen = layer.for_image(x, spacing)
    voxels, kind = voxels_of(image.along(chosen.filtered_axes(image))), layer.traits.noise
    backend = getattr(chosen, "backend", "auto")
    return measure(voxels, kind, concrete(image.values), layer.call_defaults.estimator, backend)


def scan_noise(layer: Filter, x: Tensor, spacing: Spacing, mask: Tensor | None) -> Sigma:
    """The layer's blind estimate for a whole scan, without a map."""
    spacing, mask = layer.screened(x, spacing, mask)
    if layer.traits.takes_series:
        groups = x.tensor_split(-(-x.shape[1] // GROUP), 1)
        series = series_noise(
            (checked_image(group, spacing, mask) for group in groups), layer.call_defaults.estimator
        )
        return series.profile.sigma * series.levels
    found = estimate_for(layer, x, spacing, mask)
    return without_map(found) if isinstance(found, NoiseProfile) else found


def as_table(noise: Sigma) -> Tensor:
    """The noise without its map, as a tensor shaped (N, C, statistics) that loaders can stack."""
    if not isinstance(noise, NoiseProfile):
        return torch.as_tensor(noise).unsqueeze(2)
    statistics = torch.stack([noise.sigma, noise.uncertainty, noise.noise_fraction], 2)
    return torch.cat([statistics, noise.correlation], 2)


def from_table(table: Tensor, x: Tensor) -> Sigma:
    # sigma, uncertainty, noise fraction, and a correlation for each axis.
    if table.shape[2] != x.ndim + 1:
        return table[..., 0]
    sigma, uncertainty, noise_fraction = table[..., :3].unbind(2)
    return NoiseProfile(sigma, table[..., 3:], uncertainty, noise_fraction, tuple(x.shape[2:]))


def as_note(noise: Sigma) -> Tensor:
    """One sample's `scan_noise`, as the tensor that is stored in a `MetaTensor`'s metadata."""
    return as_table(noise)[0].cpu()


def noise_from_note(x: Tensor) -> Sigma | None:
    """The noise that `MeasureNoise` stored in x's metadata.

    It is None if there is none, or if its shape belongs to another image, as in a network's
    features.
    """
    note = noted_noise(x)
    if note is None:
        return None
    note = note.reshape(-1, *note.shape[-2:]).to(x.device)
    if len(note) not in (1, len(x)) or note.shape[1] != x.shape[1]:
        return None
    return from_table(note, x)
