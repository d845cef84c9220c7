"""Opening a magnitude and a phase as one complex scan."""

import math

import torch
from torch import Tensor

from torchdiff.core.checks import check_range
from torchdiff.io.matching import check_repeats
from torchdiff.io.scan import origin_of
from torchdiff.measure.phase import full_turn
from torchdiff.messages import ArgumentError
from torchdiff.workflows.pipeline.inspection import Inspection
from torchdiff.workflows.pipeline.source import Source


def check_phase_turn(turn: float | None, *, has_phase: bool) -> None:
    if turn is not None:
        check_range("phase_turn", turn)
        if not has_phase:
            raise ArgumentError("{phase_turn} gives the unit of {phase}: give both, or neither.")


def phase_turn(phase: Source, given: float | None) -> float:
    volumes = (phase.read(index) for index in range(phase.count))
    return given or full_turn(volumes, (origin_of(phase.header).facts or {}).get("Units"))


def with_phase(magnitude: Inspection, phase: Source, turn: float | None) -> Source:
    """The complex scan from a magnitude and a phase. Without `turn`, the unit is inferred."""
    source = magnitude.source
    check_repeats(source.header, phase.header, source.name, phase.name)
    if source.header.image.is_complex():
        raise ArgumentError(
            "{phase} goes with a magnitude, and complex data has its own: leave it out."
        )
    if not magnitude.is_magnitude:
        raise ArgumentError(
            "the scan is largely negative, so it is no magnitude: give the magnitude as the "
            "scan, and the phase as {phase}."
        )
    phase = phase.reshaped(source.shape)
    unit = phase_turn(phase, turn)
    text = "in radians" if unit == math.tau else f"a full turn is {unit:.4g}"
    magnitude.space.reporter.say("Phase", text)

    def read(*planes: int) -> Tensor:
        angles = phase.read(*planes).nan_to_num(0, 0, 0) * (math.tau / unit)
        return torch.polar(source.read(*planes), angles)

    return source.derived(read, torch.complex64)
