"""Central differences, and conductances at voxels turned into a multigrid system."""

from torch import Tensor

from torchdiff.core.checks import Scalar
from torchdiff.core.image import Image, keep
from torchdiff.core.stencil import difference, midpoint, unit


class Faces:
    """The open faces of an image, along each axis that carries flux."""

    def __init__(self, image: Image, valid: Tensor | None, backend: str) -> None:
        self.axes, self.lengths, self.backend = image.axes, image.lengths, backend
        self._offsets = {axis: unit(axis, len(image.lengths)) for axis in self.axes}
        self._open = {axis: difference(o).covered(valid) for axis, o in self._offsets.items()}

    def slope(self, u: Tensor, axis: int) -> Tensor:
        """The central difference; a closed face counts as level."""
        offset = self._offsets[axis]
        rise = keep(self._open[axis], difference(offset).gather(u, self.backend))
        slope = midpoint(offset).scatter(rise, self.backend)
        return slope if self.lengths[axis] == 1 else slope / self.lengths[axis]

    def squared_gradient(self, u: Tensor) -> Tensor:
        squares = (self.slope(u, axis).square() for axis in self.axes)
        return sum(squares, next(squares))

    def mean(self, at_voxels: Tensor, axis: int) -> Tensor:
        """The mean of each face's two voxels, and 0 on closed faces."""
        return keep(self._open[axis], midpoint(self._offsets[axis]).gather(at_voxels, self.backend))

    def divergence(self, flux: Tensor, axis: int) -> Tensor:
        outflow = difference(self._offsets[axis]).scatter(self.mean(flux, axis), self.backend)
        return outflow / -self.lengths[axis]

    def weights(self, conductances: list[Tensor], tau: Scalar) -> list[Tensor]:
        """The face weights of a multigrid system, from the conductance at the voxels along each
        axis.
        """
        pairs = zip(self.axes, conductances, strict=True)
        return [self.mean(g, axis) * (tau / self.lengths[axis] ** 2) for axis, g in pairs]
