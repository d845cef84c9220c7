"""Explicit steps off the CPU: by Triton's kernels, or by tensors that keep one volume a step."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchdiff.core.checks import Scalar
from torchdiff.core.image import Image, is_map
from torchdiff.core.runtime import constant, needs_grad, recomputed
from torchdiff.kernels.autograd import custom_autograd
from torchdiff.kernels.trials import may_launch, random_like, small_sizes
from torchdiff.solvers.explicit import equations
from torchdiff.solvers.explicit.equations import Network, Step, has_fidelity

_MOST_COUPLED = 256  # channels, all of which a kernel holds in registers


def advance_on_device(
    image: Image,
    source: Tensor,
    scale: Scalar,
    steps: Sequence[Step],
    network: Network,
    backend: str,
) -> Tensor:
    u = image.values
    if _has_kernel(image, scale, steps, network, backend):
        return _by_kernels(image, source, scale, steps, network)
    if not needs_grad(u, source, scale, *[value for step in steps for value in step]):
        return equations.advance(image, source, scale, steps, network, backend)

    def one(now: Tensor, step: Step) -> Tensor:
        return equations.advance(image.with_values(now), source, scale, [step], network, backend)

    for step in steps:
        u = recomputed(one, u, step)
    return u


def _has_kernel(
    image: Image, scale: Scalar, steps: Sequence[Step], network: Network, backend: str
) -> bool:
    u, coupled = image.values, image.values.shape[1] if network.coupled else 1
    if not isinstance(network.edge_stop, str) or not network.arcs or coupled > _MOST_COUPLED:
        return False
    blurs, with_fidelity = any(step.passes for step in steps), any(map(has_fidelity, steps))
    form = (network.edge_stop, network.alpha, len(network.arcs), coupled, network.leading)
    variant = (*form, image.mask is None, is_map(scale), blurs, with_fidelity)

    def trial(backend: str) -> list[Tensor]:
        shape = (2, coupled, *small_sizes(u.shape[2:]))
        x, weights, chance = (random_like(u, shape, seed) for seed in range(3))
        level = random_like(u, shape if is_map(scale) else [1] * u.ndim, 3)
        size = random_like(u, (), 4) / 50
        inputs = [each.requires_grad_() for each in (x, level, size)]
        step = Step(coupled**0.5, size, 0.1 * with_fidelity, size if blurs else 0.0, int(blurs))
        small = Image(x, image.lengths, None if image.mask is None else chance < 1.8, x.dtype)
        if backend == "triton":
            y = _by_kernels(small, x, level, [step, step], network)
        else:
            y = equations.advance(small, x, level, [step, step], network, backend)
        return [y, *torch.autograd.grad(y, inputs, weights)]

    return may_launch(backend, u, "the explicit step", variant, trial)


def _by_kernels(
    image: Image, source: Tensor, scale: Scalar, steps: Sequence[Step], network: Network
) -> Tensor:
    from torchdiff.solvers.explicit.gpu_steps import Steps

    distinct = {id(step): step for step in steps}  # without a schedule, one serves for all
    order = [(list(distinct).index(id(step)), step.passes) for step in steps]
    u, coefficients = image.values, [value for step in distinct.values() for value in step[:4]]
    if any(isinstance(value, Tensor) for value in coefficients):
        table = torch.stack(
            [v.to(u) if isinstance(v, Tensor) else constant(v, u) for v in coefficients]
        )
    else:
        table = constant(tuple(coefficients), u)
    level = scale if isinstance(scale, Tensor) else constant(scale, u)
    level = level.reshape(*[1] * (u.ndim - level.ndim), *level.shape)

    def plain(u: Tensor, source: Tensor | None, level: Tensor, table: Tensor) -> list[Tensor]:
        again = [Step._make([*table.reshape(-1, 4)[row], passes]) for row, passes in order]
        if source is None:
            source, again = u, [step._replace(fidelity_weight=0.0) for step in again]
        return [equations.advance(image.with_values(u), source, level, again, network, "shift")]

    values = (u, source if any(map(has_fidelity, steps)) else None, level, table)
    kernels = Steps(image, network, order, needs_grad(*values))
    return custom_autograd(kernels.forward, plain, kernels.backward, *values)[0]
