"""Quantiles of selected values, without `torch.quantile`'s limit of 16 million."""

import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchdiff.core.runtime import concrete, widest

_RUN = 2**16  # values at a time, which stay in the cache
_PARTS = 10**9  # of the step from one value to the next


def quantile(values: Tensor, selected: Tensor, q: float) -> Tensor:
    """The linearly interpolated quantile along the last axis; 0 where nothing is selected."""
    values = values.detach()
    # Partitioning beats sorting, unless the rows are many and short.
    if concrete(values) and values.shape[:-1].numel() <= 16 * max(values.shape[-1], 16):
        rows, picks = (t.reshape(-1, t.shape[-1]).numpy() for t in (values, selected))
        found = [row_quantile(np.compress(p, row), q) for row, p in zip(rows, picks, strict=True)]
        return torch.tensor(found, dtype=values.dtype).reshape(values.shape[:-1])
    count = selected.sum(-1, keepdim=True)
    ordered = torch.where(selected, values, math.inf).sort(-1).values
    rank, past = _place(count, q, values)
    below, above = (ordered.gather(-1, at) for at in (rank, rank + (past > 0)))
    return torch.where(count > 0, torch.addcmul(below, above - below, past), 0.0).squeeze(-1)


def _place(count: Tensor, q: float, values: Tensor) -> tuple[Tensor, Tensor]:
    """The rank at or below quantile q among `count` values, and the fraction towards the next."""
    last = (count - 1).clamp_min(0)
    if widest(values) == torch.float64:
        position = last.double() * q
        return position.long(), (position - position.floor()).to(values.dtype)
    position = last * round(q * _PARTS)  # float32 cannot count the voxels of a scan
    return position // _PARTS, (position % _PARTS).to(values.dtype) / _PARTS


def positive_quantile(parts: Sequence[Tensor], q: float) -> Tensor:
    """`quantile` of the values above 0 in several tensors, which are joined along the last axis."""
    if not concrete(*parts) or parts[0].shape[-1] < 4 * _RUN:
        values = torch.cat(list(parts), -1)
        return quantile(values, values > 0, q)
    rows = zip(*[part.numpy(force=True).reshape(-1, part.shape[-1]) for part in parts], strict=True)
    found = [_bracketed(row, q) for row in rows]
    return torch.tensor(found, dtype=parts[0].dtype).reshape(parts[0].shape[:-1])


def _bracketed(rows: Sequence[np.ndarray], q: float) -> float:
    """The quantile of the positive values, bracketed by a sample so that few need sorting."""
    runs = [row[start : start + _RUN] for row in rows for start in range(0, len(row), _RUN)]
    sample = np.concatenate([run[::101] for run in runs])
    sample = np.sort(sample[sample > 0])
    middle, margin = q * len(sample), 3 * math.sqrt(len(sample)) + 1
    low = sample[int(middle - margin)] if middle > margin else 0
    high = sample[int(middle + margin)] if middle + margin < len(sample) else math.inf
    low = np.nextafter(low, 0 * low)  # the answer may tie with it
    count = above = 0
    kept = []
    for run in runs:
        past = run > low
        count += int(np.count_nonzero(run > 0))
        above += int(np.count_nonzero(past))
        kept.append(np.compress(past & (run <= high), run))
    within, position = np.concatenate(kept), (count - 1) * q - (count - above)
    if 0 <= position <= len(within) - 1:
        return _at_position(within, position)
    return row_quantile(np.concatenate([run[run > 0] for run in runs]), q)


def row_quantile(row: np.ndarray, q: float) -> float:
    """The quantile of a 1-D array, which is reordered."""
    return _at_position(row, (row.size - 1) * q) if row.size else 0.0


def _at_position(row: np.ndarray, position: float) -> float:
    rank = int(position)
    row.partition(rank)
    below = float(row[rank])
    if position == rank:
        return below
    return below + (float(row[rank + 1 :].min()) - below) * (position - rank)


def streamed_quantile(parts: Callable[[], Iterable[np.ndarray]], q: float) -> float:
    """The exact quantile of positive float32 values that do not fit in memory, in two passes.

    Such numbers sort as their bits do, so two histograms of 16 bits each find any rank.
    """
    coarse = np.zeros(2**16, np.int64)
    for part in parts():
        coarse += np.bincount(part.view(np.uint32) >> 16, minlength=2**16)
    if not coarse.any():
        return 0.0
    position, below = (coarse.sum() - 1) * q, coarse.cumsum()
    ranks = (math.floor(position), math.ceil(position))
    bins = [int(np.searchsorted(below, rank, "right")) for rank in ranks]
    fine = np.zeros((2, 2**16), np.int64)
    for part in parts():
        bits = part.view(np.uint32)
        for counts, upper in zip(fine, bins, strict=True):
            counts += np.bincount(bits[bits >> 16 == upper] & 0xFFFF, minlength=2**16)
    found = [
        upper << 16
        | int(np.searchsorted(counts.cumsum(), rank - below[upper] + coarse[upper], "right"))
        for rank, upper, counts in zip(ranks, bins, fine, strict=True)
    ]
    low, high = np.array(found, np.uint32).view(np.float32).tolist()
    return low + (high - low) * (position - ranks[0])
