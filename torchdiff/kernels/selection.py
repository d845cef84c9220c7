"""Order statistics by a fixed network of minima and maxima, which vectorises as a sort cannot."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from torchdiff.core.runtime import cached

_Value = TypeVar("_Value")


@cached
def network(count: int, ranks: tuple[int, ...]) -> tuple[tuple[int, int, bool, bool], ...]:
    """Batcher's sorting network, pruned to the comparisons that the 0-based `ranks` need.

    An entry has two indices, and whether the lesser and the greater of their values are needed.
    """
    pairs = []
    top = 1 << max((count - 1).bit_length() - 1, 0)
    p = top
    while p:
        q, r, d = top, 0, p
        while d:
            pairs += [(i, i + d) for i in range(count - d) if i & p == r]
            d, q, r = q - p, q >> 1, p
        p >>= 1
    needed, kept = set(ranks), []
    for i, j in reversed(pairs):
        if i in needed or j in needed:
            kept.append((i, j, i in needed, j in needed))
            needed |= {i, j}
    return tuple(reversed(kept))


def select(
    values: Sequence[_Value],
    ranks: tuple[int, ...],
    minimum: Callable[[_Value, _Value], _Value],
    maximum: Callable[[_Value, _Value], _Value],
) -> list[_Value]:
    """The given ranks of `values`, element by element."""
    places = list(values)
    for i, j, lesser, greater in network(len(places), ranks):
        a, b = places[i], places[j]
        places[i], places[j] = minimum(a, b) if lesser else a, maximum(a, b) if greater else b
    return [places[rank] for rank in ranks]
