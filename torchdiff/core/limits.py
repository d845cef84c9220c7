"""The memory that is left to this process, which a container or a cluster's job may limit."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import psutil
from torch import Tensor

from torchdiff.core.runtime import concrete

_MEMBERSHIP, _MOUNT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# The files with the limit and the usage, and the statistics of the reclaimable page cache.
_VERSION_2 = ("memory.max", "memory.current", ("inactive_file", "active_file"))
_VERSION_1 = (
    "memory.limit_in_bytes",
    "memory.usage_in_bytes",
    ("total_inactive_file", "total_active_file"),
)


def available_memory() -> int:
    return min([psutil.virtual_memory().available, *_left_in_cgroups()])


def is_confined() -> bool:
    """Whether a cgroup leaves less than the machine has free."""
    return any(left < psutil.virtual_memory().available for left in _left_in_cgroups())


def _left_in_cgroups() -> Iterator[int]:
    """The bytes left in this process's cgroup, and in each of its parents, that has a limit."""
    try:
        lines = _MEMBERSHIP.read_text().splitlines()
    except OSError:
        return
    for _, controllers, name in (line.split(":", 2) for line in lines):
        if controllers and "memory" not in controllers.split(","):
            continue
        limit, usage, cached = _VERSION_1 if controllers else _VERSION_2
        group = Path(name.lstrip("/"))
        for folder in (_MOUNT / controllers / part for part in (group, *group.parents)):
            with contextlib.suppress(OSError, ValueError):  # no such file, or a limit of "max"
                left = int((folder / limit).read_text()) - int((folder / usage).read_text())
                entries = []
                with contextlib.suppress(OSError):
                    entries = [
                        line.split() for line in (folder / "memory.stat").read_text().splitlines()
                    ]
                yield max(left + sum(int(size) for key, size in entries if key in cached), 0)


def check_room_to_upsample(x: Tensor, factors: Sequence[float], copies: int) -> None:
    """Raise a MemoryError, before any work, if `copies` of the upsampled image do not fit."""
    if not concrete(x):
        return
    needed = x.numel() * math.prod(factors) * x.element_size() * copies
    if needed > 2**28 and needed > (free := available_memory()):
        shape = " x ".join(str(round(n * f)) for n, f in zip(x.shape[2:], factors, strict=True))
        raise MemoryError(
            f"upsampling to {shape} needs about {needed / 2**30:,.1f} GiB, and {free / 2**30:.1f} "
            "GiB are free: use a smaller factor, or crop the image."
        )
