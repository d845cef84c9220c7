"""SOAP (Vyas et al. 2024): Adam in the eigenbases of each matrix's gradient covariances.

On these small, badly conditioned matrices it converges in minutes where Adam takes hours. torch has
no such optimiser.
"""

from collections.abc import Callable
from typing import Any

import torch


class Soap(torch.optim.Optimizer):
    """A parameter is a matrix or a stack of them; one with fewer axes gets plain Adam."""

    def __init__(self, parameters: Any, lr: float) -> None:
        super().__init__(parameters, {"lr": lr})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = None if closure is None else closure()
        for group in self.param_groups:
            for parameter in group["params"]:
                if parameter.grad is not None:
                    state = self.state[parameter]
                    parameter.data -= group["lr"] * self._direction(parameter.grad, state)
        return loss

    def _direction(self, gradient: torch.Tensor, state: dict[str, Any]) -> torch.Tensor:
        shape = gradient.shape
        gradient = gradient.reshape(-1, *(shape[-2:] if len(shape) > 1 else (1, 1)))
        gradient = gradient / state.setdefault("unit", gradient.abs().mean() + 1e-20)
        products = [gradient @ gradient.mT, gradient.mT @ gradient]
        if "count" not in state:
            bases = [torch.linalg.eigh(p.cpu().double())[1].flip(2).to(p) for p in products]
            zeros = torch.zeros_like(gradient)
            state.update(count=0, mean=zeros, square=zeros.clone(), products=products, bases=bases)
        state["count"] = count = state["count"] + 1
        for held, product in zip(state["products"], products, strict=True):
            held.lerp_(product, 0.01)
        if count % 10 == 0:  # one step of subspace iteration keeps the bases up to date
            pairs = zip(state["products"], state["bases"], strict=True)
            state["bases"] = [torch.linalg.qr(p @ basis + 1e-12 * basis)[0] for p, basis in pairs]
        left, right = state["bases"]
        mean = left.mT @ state["mean"].lerp_(gradient, 0.05) @ right / (1 - 0.95**count)
        square = state["square"].lerp_((left.mT @ gradient @ right).square(), 0.01) / (
            1 - 0.99**count
        )
        # When the bases turn, a direction's old square can be far too small for its new mean.
        steps = (mean / (square.sqrt() + 1e-7)).clamp(-1, 1)
        return (left @ steps @ right.mT).reshape(shape)
