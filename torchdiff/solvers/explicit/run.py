"""The explicit step as a torch operator, and the choice between it and the tensor path.

Importing this module does not load Numba: the first fused call does.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdiff.core.arcs import Arc
from torchdiff.core.checks import Scalar
from torchdiff.core.image import Image, keep
from torchdiff.core.runtime import concrete, is_checkpointed, needs_grad
from torchdiff.kernels.threads import as_array
from torchdiff.solvers.explicit import equations
from torchdiff.solvers.explicit.device import advance_on_device
from torchdiff.solvers.explicit.equations import Network, Step, has_fidelity

# `Library`, unlike `custom_op`, does not import the compiler on the first call.
_library = torch.library.Library("torchdiff", "FRAGMENT")
_OPERANDS = (
    "Tensor image, Tensor scale, Tensor values, Tensor? source, Tensor? mask, float[] lengths, "
    "float[] arcs, str edge_stop, float alpha, bool coupled, int passes, int leading=0"
)
_library.define(f"explicit_step({_OPERANDS}) -> Tensor")
_library.define(f"explicit_step_backward(Tensor incoming, {_OPERANDS}) -> (Tensor, Tensor, Tensor)")


def advance(
    image: Image,
    source: Tensor,
    scale: Scalar,
    steps: Sequence[Step],
    network: Network,
    backend: str,
) -> Tensor:
    """`equations.advance` on any resolved backend. The result is never the input itself."""
    u = image.values
    if not steps or u.shape[0] == 0:
        return u.clone()
    varying = [value for step in steps for value in step if type(value) not in (float, int)]
    operands = (u, source, scale, *varying)
    if is_checkpointed(backend):
        return advance_on_device(image, source, scale, steps, network, backend)
    if backend != "fused":
        return equations.advance(image, source, scale, steps, network, backend)
    if concrete(*operands) and not needs_grad(*operands):
        return _run(image, source, scale, in_numbers(steps) if varying else steps, network)

    def tensor(value: Scalar) -> Tensor:
        return torch.as_tensor(value, dtype=u.dtype)

    scale = scale if isinstance(scale, Tensor) else tensor(scale).reshape((1,) * u.ndim)
    arcs = [float(v) for arc in network.arcs for v in (*arc.offset, arc.weight, arc.length)]
    lengths = [length if length < math.inf else 0.0 for length in image.lengths]
    take_step = _EagerStep.apply if concrete(*operands) else torch.ops.torchdiff.explicit_step
    for step in steps:
        values = torch.stack(
            [tensor(step.time_step), tensor(step.fidelity_weight), tensor(step.blur)]
        )
        u = take_step(
            u,
            scale * step.factor,
            values,
            source if has_fidelity(step) else None,
            image.mask,
            lengths,
            arcs,
            network.edge_stop,
            network.alpha,
            network.coupled,
            step.passes,
            network.leading,
        )
    return u


def in_numbers(steps: Sequence[Step]) -> list[Step]:
    return [Step._make([*map(float, step[:4]), step.passes]) for step in steps]


def problem_of(image: Image, scale: Scalar, network: Network) -> Any:
    from torchdiff.solvers.explicit.cpu import Problem

    u = image.values
    if isinstance(scale, Tensor):
        array = scale.numpy(force=True)
    else:
        array = np.array(scale, "f4" if u.dtype == torch.float32 else "f8", ndmin=u.ndim)
    mask = None if image.mask is None else image.mask.numpy(force=True)
    return Problem(image.lengths, network, mask, array)


def _run(
    image: Image, source: Tensor, scale: Scalar, steps: Sequence[Step], network: Network
) -> Tensor:
    from torchdiff.solvers.explicit.cpu import forward

    u = as_array(image.values)
    origin = as_array(source) if source is not image.values else u
    return torch.from_numpy(forward(u, origin, steps, problem_of(image, scale, network)))


def _decode(
    u: Tensor,
    values: Tensor,
    mask: Tensor | None,
    lengths: list[float],
    flat: list[float],
    edge_stop: str,
    alpha: float,
    coupled: bool,
    passes: int,
    leading: int = 0,
) -> tuple[Image, Step, Network]:
    """Rebuild the image, the step and the network from an operator's flat arguments."""
    width = len(lengths) + 2
    rows = [flat[start : start + width] for start in range(0, len(flat), width)]
    arcs = tuple(Arc(tuple(map(int, row[:-2])), row[-2], row[-1]) for row in rows)
    image = Image(u, tuple(length or math.inf for length in lengths), mask, u.dtype)
    step = Step(1.0, values[0], values[1], values[2], passes)
    return image, step, Network(arcs, edge_stop, alpha, coupled, leading)


@torch.no_grad()
def _step(u: Tensor, scale: Tensor, values: Tensor, source: Tensor | None, *rest: Any) -> Tensor:
    image, step, network = _decode(u, values, *rest)
    return _run(image, u if source is None else source, scale, in_numbers([step]), network)


@torch.no_grad()
def _step_backward(
    incoming: Tensor, u: Tensor, scale: Tensor, values: Tensor, source: Tensor | None, *rest: Any
) -> tuple[Tensor, Tensor, Tensor]:
    from torchdiff.solvers.explicit.cpu_backward import backward

    image, step, network = _decode(u, values, *rest)
    found = backward(as_array(incoming), as_array(u), step, problem_of(image, scale, network))
    by_image, by_fidelity = torch.from_numpy(found.image), 0.0
    if source is not None:
        valid = image.valid()
        by_image -= keep(valid, incoming) * step.fidelity_weight
        by_fidelity = float(keep(valid, incoming * (source - u)).sum())
    by_values = torch.tensor([found.time_step, by_fidelity, found.blur], dtype=u.dtype)
    return by_image, torch.from_numpy(found.scale).sum_to_size(scale.shape).clone(), by_values


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.save_for_backward(*inputs[:5])
    ctx.options = inputs[5:]


def _differentiate(ctx: Any, incoming: Tensor) -> tuple[Tensor | None, ...]:
    u, scale, values, source, mask = saved = ctx.saved_tensors
    unused = (None,) * (len(ctx.options) + 1)
    if torch.is_grad_enabled():
        # A graph of the gradient is wanted, which only tensor operations can give.
        def again(u: Tensor, scale: Tensor, values: Tensor, origin: Tensor) -> Tensor:
            image, step, network = _decode(u, values, mask, *ctx.options)
            return equations.advance(image, origin, scale, [step], network, "shift")

        vjp = torch.func.vjp(again, u, scale, values, u if source is None else source)[1]
        *first, by_source = vjp(incoming)
        return *first, None if source is None else by_source, *unused
    found = torch.ops.torchdiff.explicit_step_backward(incoming, *saved, *ctx.options)
    by_source = None
    if source is not None and ctx.needs_input_grad[3]:
        by_source = keep(Image(u, (), mask, u.dtype).valid(), incoming) * values[1]
    return *found, by_source, *unused


class _EagerStep(torch.autograd.Function):
    """The operator without its dispatch, which takes as long as a step on a training patch."""

    @staticmethod
    def forward(ctx: Any, *inputs: Any) -> Tensor:
        _save(ctx, inputs, inputs[0])
        return _step(*inputs)

    @staticmethod
    def backward(ctx: Any, incoming: Tensor) -> Any:
        return _differentiate(ctx, incoming)


def _fake_step(u: Tensor, *rest: Any) -> Tensor:
    return u.new_empty(u.shape)


def _fake_backward(incoming: Tensor, u: Tensor, scale: Tensor, *rest: Any) -> tuple[Tensor, ...]:
    return u.new_empty(u.shape), scale.new_empty(scale.shape), u.new_empty(3)


_library.impl("explicit_step", _step, "CPU")
_library.impl("explicit_step_backward", _step_backward, "CPU")
torch.library.register_fake("torchdiff::explicit_step", _fake_step, lib=_library)
torch.library.register_fake("torchdiff::explicit_step_backward", _fake_backward, lib=_library)
torch.library.register_autograd(
    "torchdiff::explicit_step", _differentiate, setup_context=_save, lib=_library
)
