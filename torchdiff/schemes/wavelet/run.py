"""One call of the wavelet filter."""

from torch import Tensor

from torchdiff.core.checks import Scalar
from torchdiff.core.image import scalar
from torchdiff.core.memory import recycling
from torchdiff.core.runtime import choose_eager_backend, full_precision
from torchdiff.measure.pair.halves import Pair
from torchdiff.schemes.wavelet.equations import Haar


@recycling
def filtered(pair: Pair, backend: str, levels: int, power: Scalar) -> Tensor:
    (a, b), axes = pair.apart, pair.mean.axes
    transform = Haar(axes, choose_eager_backend(backend, a, power), scalar(power, a))
    with full_precision(a):
        if len(axes) == 3:
            whole = a.new_ones(()).expand(1, 1, *a.shape[2:])
            mass = whole if pair.valid is None else pair.valid.to(a.dtype)
            change = transform.decimated(a, b, mass, pair.valid is not None, levels)
        else:
            change = transform.undecimated(a, b, pair.valid, levels, 1)
    return pair.restore(change).to(pair.mean.dtype)
