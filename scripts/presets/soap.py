"""SOAP (Vyas et al. 2024): Adam in the eigenbases of each matrix's gradient covariances.

On these small, badly conditioned matrices it gets in minutes where Adam takes hours. torch has no
such optimiser.
"""

import torch


class Soap(torch.optim.Optimizer):
    """A parameter with three axes is a stack of matrices; any other gets plain Adam."""

    def __init__(self, parameters: object, lr: float) -> None:
        super().__init__(parameters, {"lr": lr})

    @torch.no_grad()
    def step(self) -> None:
        for group in self.param_groups:
            for parameter in group["params"]:
                parameter -= group["lr"] * self._direction(parameter.grad, self.state[parameter])

    def _direction(self, gradient: torch.Tensor, state: dict) -> torch.Tensor:
        gradient, shape = (
            gradient if gradient.ndim == 3 else gradient.reshape(-1, 1, 1),
            gradient.shape,
        )
        products = [gradient @ gradient.mT, gradient.mT @ gradient]
        if not state:
            bases = [torch.linalg.eigh(product.double())[1].flip(2).float() for product in products]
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
        return (left @ (mean / (square.sqrt() + 1e-9)) @ right.mT).reshape(shape)
