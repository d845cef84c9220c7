"""Filters a batch whose samples differ in spacing, in groups of equal spacing."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchdiff.core.interface import Filter
from torchdiff.core.ranges import Rule
from torchdiff.core.solution import Solution
from torchdiff.measure.noise.profile import NoiseProfile, samples_of

Row = tuple[float, ...]

_MAY_BE_TABLES = ("sigma", "kappa", "tau")
_BY_SAMPLE = ("x", "u1", "u2", "mask", "guide", "conductance", "fidelity", *_MAY_BE_TABLES)


def spacing_rows(spacing: Any, x: Tensor) -> list[Row] | None:
    """A spacing for each sample, or None if it is one plain spacing."""
    if spacing is None or isinstance(spacing, int | float):
        return None
    rows = _listed(spacing)
    if not isinstance(rows, list | tuple) or not any(isinstance(r, list | tuple) for r in rows):
        return None
    count, rank = len(x), x.ndim - 2
    if isinstance(spacing, list | tuple) and isinstance(spacing[0], Tensor) and len(rows) == rank:
        if count == rank > 1:
            raise ValueError(
                "spacing is a list of tensors, which may be one for each sample or one for each "
                f"axis: stack them into a tensor shaped (samples, axes), here ({count}, {rank})."
            )
        rows = list(zip(*rows, strict=True))  # as a data loader collates tuples
    fits = all(isinstance(row, list | tuple) and len(row) == rank for row in rows)
    if not fits or (len(rows) != count and len(set(map(tuple, rows))) > 1):
        raise ValueError(
            f"spacing={rows} does not suit {count} samples with {rank} spatial axes: give one "
            "number per axis, or such a row for each sample."
        )
    return [tuple(row) for row in rows]


def _listed(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_listed(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value


def by_spacing(
    run: Callable[[list[Any], dict[str, Any]], Any],
    arguments: list[Any],
    keywords: dict[str, Any],
    rows: list[Row],
    x: Tensor,
) -> Any:
    groups: dict[Row, list[int]] = {}
    for sample, row in enumerate(rows):
        groups.setdefault(row, []).append(sample)
    if len(groups) == 1:
        return run(arguments, keywords | {"spacing": rows[0]})
    results = []
    for row, samples in groups.items():
        index = torch.tensor(samples, device=x.device)
        own = {
            name: _part(value, index, x, name in _MAY_BE_TABLES)
            for name, value in keywords.items()
            if name in _BY_SAMPLE
        }
        images = [_part(value, index, x, False) for value in arguments]
        results.append(run(images, keywords | own | {"spacing": row}))
    places = [sample for samples in groups.values() for sample in samples]
    order = torch.tensor(places, device=x.device).argsort()
    if isinstance(results[0], Solution):
        return _joined(results, order)
    return torch.cat(results).index_select(0, order)


def _part(value: Any, index: Tensor, x: Tensor, may_be_table: bool) -> Any:
    """The samples `index` of a call's argument. One without a batch axis is returned whole."""
    if isinstance(value, Filter):
        return value.mapped(("kappa", "tau"), lambda option: _part(option, index, x, True))
    if isinstance(value, NoiseProfile):
        return samples_of(value, index) if len(value.sigma) == len(x) else value
    if isinstance(value, Rule):
        return dataclasses.replace(value, factor=_part(value.factor, index, x, may_be_table))
    if isinstance(value, list | tuple):
        return [_part(item, index, x, may_be_table) for item in value]
    if not isinstance(value, Tensor | np.ndarray) or not value.ndim or len(value) != len(x):
        return value
    is_table = may_be_table and value.ndim == 2 and value.shape[1] in (1, x.shape[1])
    if value.ndim >= x.ndim or is_table:
        return torch.as_tensor(value, device=index.device).index_select(0, index)
    return value


def _joined(solutions: Sequence[Solution], order: Tensor) -> Solution:
    def samples(parts: Sequence[Tensor], dim: int = 0) -> Tensor:
        return torch.cat(list(parts), dim).index_select(dim, order.to(parts[0].device))

    def history(name: str) -> Tensor:
        parts = [solution.history[name] for solution in solutions]
        longest = max(map(len, parts))
        pads = [[0, 0] * (part.ndim - 1) + [0, longest - len(part)] for part in parts]
        return samples(
            [F.pad(p, pad, value=math.nan) for p, pad in zip(parts, pads, strict=True)], 1
        )

    def detail(name: str) -> Tensor:
        parts = [(solution.details[name], len(solution.image)) for solution in solutions]
        rest = torch.broadcast_shapes(*[part.shape[1:] for part, _ in parts])
        return samples([part.expand(count, *rest) for part, count in parts])

    first = solutions[0]
    return Solution(
        samples([solution.image for solution in solutions]),
        samples([solution.iterations for solution in solutions]),
        {
            name: history(name)
            for name in first.history
            if all(name in s.history for s in solutions)
        },
        {name: detail(name) for name in first.details if all(name in s.details for s in solutions)},
    )
