"""The edge-stopping functions compiled for vectors, chosen by their index in `EDGE_STOPS`."""

from typing import Any

from torchdiff.core.edge_stop import EDGE_STOPS, EdgeStop
from torchdiff.kernels.compiler import inline

PLACES: dict[Any, int] = {name: index for index, name in enumerate(EDGE_STOPS)}


def _switch(stops: list[EdgeStop]) -> tuple[Any, Any]:
    # Where the index is a constant, the compiler keeps only its branch.
    value, slope = inline(stops[0].conductance), inline(stops[0].slope)
    if len(stops) == 1:
        return inline(lambda k, r, a: value(r, a)), inline(lambda k, r, g, a: slope(r, g, a))
    other_value, other_slope = _switch(stops[1:])
    return (
        inline(lambda k, r, a: value(r, a) if k == 0 else other_value(k - 1, r, a)),
        inline(lambda k, r, g, a: slope(r, g, a) if k == 0 else other_slope(k - 1, r, g, a)),
    )


conductance, conductance_slope = _switch(list(EDGE_STOPS.values()))
