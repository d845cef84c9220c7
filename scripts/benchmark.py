"""Time the layers beside their peers. Run nothing else meanwhile.

The jobs of a table take turns in one process, and each figure is a median. Peak memory is read
from Linux's /proc, or from torch on CUDA.
"""

import diplib
import SimpleITK as sitk
import torch
from benchmarks import layers, peers, processes, solver
from common import parser

SECTIONS = {
    section.__name__: section
    for section in (
        peers.explicit,
        peers.preset,
        peers.measurements,
        peers.itk,
        peers.tensors,
        peers.colour,
        peers.small,
        peers.backward,
        peers.automatic,
        peers.pair,
        peers.upsampling,
        peers.thin_slices,
        peers.alignment,
        layers.forward,
        layers.training,
        layers.guided,
        solver.walker,
        solver.features,
        solver.compiled,
        processes.command,
        processes.large_ct,
        processes.viewer,
        processes.streaming,
        processes.scaling,
        processes.series,
        processes.listing,
    )
}


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    arguments.add_argument("--threads", type=int, default=2)
    arguments.add_argument("--rounds", type=int, default=3)
    arguments.add_argument("--device", default="cpu", help="for the sections forward and training")
    options = arguments.parse_args()
    torch.set_num_threads(options.threads)
    diplib.SetNumberOfThreads(options.threads)
    sitk.ProcessObject.SetGlobalDefaultNumberOfThreads(options.threads)
    for name in options.only:
        SECTIONS[name](options)


if __name__ == "__main__":
    main()
