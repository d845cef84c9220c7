"""The system u - tau * div(g(|grad u| / kappa) grad u) = x, as tensor operations."""

from torch import Tensor

from torchdiff.core.checks import Scalar
from torchdiff.core.edge_stop import EdgeStopLike, conductance, squared_ratio
from torchdiff.core.image import Image, root
from torchdiff.solvers.multigrid.faces import Faces


def weights(
    image: Image,
    edge_stop: EdgeStopLike,
    backend: str,
    u: Tensor,
    valid: Tensor | None,
    threshold: Scalar,
    tau: Scalar,
) -> list[Tensor]:
    """tau * g / h^2 on the faces along each of the image's axes, with g taken from u."""
    faces = Faces(image, valid, backend)
    g = conductance(edge_stop, squared_ratio(root(faces.squared_gradient(u)), threshold))
    g = g * (threshold > 0)  # or else a level voxel would conduct in an image without noise
    return faces.weights([g] * len(image.axes), tau)
