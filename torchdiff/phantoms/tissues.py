"""A piecewise-constant body, after the test image of Salvado et al."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor


def tissue_phantom(
    shape: Sequence[int] = (192, 256),
    *,
    levels: Sequence[float] = (20.0, 50.0, 100.0, 150.0),
    seed: int = 0,
) -> Tensor:
    """Layers of three tissues with folded borders, inclusions of each, and four cavities of air.

    Args:
        shape: Two or three spatial sizes.
        levels: The intensity of air and of the three tissues. The same seed with
            other levels gives another contrast of the same body.
        seed: Chooses the folds and the inclusions.

    Returns:
        Float32, shaped (1, 1, *shape).

    Examples:
        >>> tissue_phantom((48, 64)).unique().tolist()
        [20.0, 50.0, 100.0, 150.0]
    """
    if len(shape) not in (2, 3) or min(shape) < 1 or len(levels) != 4:
        raise ValueError(
            f"shape={shape}, levels={levels}: give two or three sizes and four levels."
        )
    random, rank = np.random.default_rng(seed), len(shape)
    grid = np.meshgrid(
        *[(np.arange(n) + 0.5) / n * 2 - 1 for n in shape], indexing="ij", sparse=True
    )

    def distance(centre: np.ndarray) -> np.ndarray:
        return np.sqrt(sum((axis - at) ** 2 for axis, at in zip(grid, centre, strict=True)))

    def direction() -> np.ndarray:
        vector = random.standard_normal(rank)
        return vector / np.linalg.norm(vector)

    def wave() -> np.ndarray:
        phase = sum(axis * k for axis, k in zip(grid, 14 * direction(), strict=True))
        return np.sin(phase + random.uniform(0, 2 * np.pi))

    radius, classes = distance(np.zeros(rank)), np.zeros(shape, np.intp)
    # So many layers that halving the image costs about as much as it does the paper's.
    for border, depth, tissue in (
        (0.95, 0.002, 1), (0.88, 0.004, 2), (0.8, 0.008, 3), (0.7, 0.015, 1), (0.58, 0.02, 2),
        (0.46, 0.02, 3), (0.33, 0.02, 1), (0.2, 0.02, 3),
    ):  # fmt: skip
        classes[radius + depth * (wave() + wave() + wave()) < border] = tissue
    for tissue in (1, 2, 3) * 3 + (0,) * 4:
        centre = direction() * random.uniform(0.15, 0.7)
        classes[distance(centre) < random.uniform(0.05, 0.12)] = tissue
    return torch.tensor(levels, dtype=torch.float32)[torch.from_numpy(classes)][None, None]
