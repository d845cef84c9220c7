"""A report on this installation, and on how every layer does on a device."""

import importlib.metadata
import math
import os
import platform
import time
import warnings

import torch
from torch import Tensor

import torchdiff as td
from torchdiff._version import __version__
from torchdiff.core.interface import Filter
from torchdiff.kernels import trials
from torchdiff.kernels.cache import folders
from torchdiff.workflows.inputs import pick_device
from torchdiff.workflows.install.warm_up import every_layer, sample_images
from torchdiff.workflows.reporter import Reporter

_PACKAGES = ("torch", "triton", "numba", "numpy", "nibabel", "pydicom")
_SHAPE = (20, 24, 32)
# Relative to the filter's change; a stop rule or a tie may fall either way in float32.
_TOLERANCE = 0.02


def examine(device: str, reporter: Reporter) -> bool:
    """Whether every layer ran, and agreed with tensor operations on the CPU."""
    chosen = pick_device(device)
    _introduce(chosen, reporter)
    reporter.say("Layers", f"on {'x'.join(map(str, _SHAPE))}, against tensor operations on the CPU")
    reporter.say("", f"{'':<22}{'values':>8}{'gradient':>10}{'ms':>8}")
    references, is_well = _layers("shift"), True
    for name, layer in _layers().items():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            try:
                row, agrees = _row(layer.to(chosen), references[name], chosen)
            except Exception as error:  # whatever it is, it belongs in the report
                row, agrees = f"  FAILED: {type(error).__name__}: {error}", False
        reporter.say("", f"{name:<22}{row}")
        for text in dict.fromkeys(str(warning.message) for warning in caught):
            reporter.note(text)
        is_well = is_well and agrees
    reporter.say("Kernels", _kernels(chosen))
    reporter.say("Verdict", "every layer agrees" if is_well else "some layers do not agree")
    return is_well


def _layers(backend: str = "auto") -> dict[str, Filter]:
    """Every layer, and the default as it is trained, which takes kernels of its own."""
    training = {"mri, training": None, "mri, training in 2-D": (math.inf, 1, 1)}
    return every_layer(backend) | {
        name: td.pretrained("mri", learn=True, spacing=spacing, backend=backend)
        for name, spacing in training.items()
    }


def _version(package: str) -> str:
    try:
        return f"{package} {importlib.metadata.version(package)}"
    except importlib.metadata.PackageNotFoundError:
        return f"no {package}"


def _introduce(device: torch.device, reporter: Reporter) -> None:
    reporter.say("Versions", f"torchdiff {__version__}, Python {platform.python_version()}")
    reporter.say("", ", ".join(map(_version, _PACKAGES)))
    reporter.say("System", f"{platform.platform()}, {torch.backends.cpu.get_cpu_capability()}")
    reporter.say("Threads", f"{torch.get_num_threads()}, on {os.cpu_count()} processors")
    for folder in folders():
        if entries := list(folder.glob("*.nbc")):
            access = "" if os.access(folder, os.W_OK) else ", read-only"
            reporter.say("Cache", f"{folder}: {len(entries)} kernels{access}")
    if not any(any(folder.glob("*.nbc")) for folder in folders()):
        reporter.say("Cache", f"{folders()[0]}: empty")
    model = ""
    if device.type == "cuda":
        major, minor = torch.cuda.get_device_capability(device)
        model = f": {torch.cuda.get_device_name(device)}, sm_{major}{minor}"
    reporter.say("Device", f"{device}{model}")


def _kernels(device: torch.device) -> str:
    if device.type == "cpu":
        return "Numba"
    verdicts = [f"{name} {verdict}" for name, verdict in trials.verdicts(device).items()]
    return f"Triton: {'; '.join(verdicts)}" if verdicts else "none; tensor operations were used"


def _row(layer: Filter, reference: Filter, device: torch.device) -> tuple[str, bool]:
    images = sample_images(layer, _SHAPE)
    found, expected = _outcome(layer, images.to(device)), _outcome(reference, images)
    change = expected[0] - torch.nn.functional.interpolate(images.mean(0), expected[0].shape[2:])
    values = float((found[0] - expected[0]).norm() / change.norm())
    pairs = zip(found[1:], expected[1:], strict=True)
    errors = [(ours - theirs).norm() / theirs.norm().clamp_min(1e-30) for ours, theirs in pairs]
    gradient = float(torch.stack(errors).max())
    agrees = values < _TOLERANCE and gradient < 5 * _TOLERANCE
    milliseconds = 1e3 * min(_seconds(layer, images.to(device)) for _ in range(3))
    return (
        f"{values:8.0e}{gradient:10.0e}{milliseconds:8.1f}{'' if agrees else '  DIFFERS'}",
        agrees,
    )


def _outcome(layer: Filter, images: Tensor) -> list[Tensor]:
    """The result, and its gradients by the images and by each parameter that is learned."""
    images = images.detach().requires_grad_()
    result = layer(*images)
    leaves = [images, *(each for each in layer.parameters() if each.requires_grad)]
    gradients = torch.autograd.grad(result.square().sum(), leaves, materialize_grads=True)
    return [each.detach().cpu() for each in (result, *gradients)]


@torch.no_grad()
def _seconds(layer: Filter, images: Tensor) -> float:
    start = time.perf_counter()
    layer(*images).flatten()[0].item()  # which waits for the device
    return time.perf_counter() - start
