"""This process's rank among those that torchrun or SLURM started."""

import os
from typing import NamedTuple

_SPECIAL_STEPS = 0xFFFFFFF0  # from here on, SLURM's numbers stand for a batch script or a shell


class Partition(NamedTuple):
    rank: int = 0
    ranks: int = 1

    def within(self, outer: "Partition") -> "Partition":
        return Partition(outer.rank * self.ranks + self.rank, outer.ranks * self.ranks)


def _number(name: str) -> int | None:
    return int(text) if (text := os.environ.get(name, "")).isdecimal() else None


def _partition(rank_name: str, count_name: str) -> Partition | None:
    rank, count = (os.environ.get(name, "") for name in (rank_name, count_name))
    if not (rank and count):
        return None
    if not (rank.isdecimal() and count.isdecimal() and int(rank) < int(count)):
        raise ValueError(
            f"{rank_name}={rank} and {count_name}={count} do not fit: correct or unset them."
        )
    return Partition(int(rank), int(count))


def is_alone_in_slurm() -> bool:
    """Whether this is a SLURM batch script or shell, which has its variables but no other tasks."""
    if "SLURM_JOB_ID" not in os.environ or _partition("RANK", "WORLD_SIZE"):
        return False
    step = _number("SLURM_STEP_ID")
    is_shell = "SLURM_PTY_PORT" in os.environ and not _number("SLURM_PROCID")
    return step is None or step >= _SPECIAL_STEPS or is_shell


def task_partition() -> Partition:
    """This process's rank among the processes that torchrun or srun started together."""
    if is_alone_in_slurm():
        return Partition()
    tasks = "SLURM_STEP_NUM_TASKS" if "SLURM_STEP_NUM_TASKS" in os.environ else "SLURM_NTASKS"
    return _partition("RANK", "WORLD_SIZE") or _partition("SLURM_PROCID", tasks) or Partition()


def array_partition() -> Partition:
    """This job's rank in a SLURM array. If the array has gaps, the job does all the work."""
    own, low, high, count, step = (
        _number(f"SLURM_ARRAY_TASK_{name}") for name in ("ID", "MIN", "MAX", "COUNT", "STEP")
    )
    if own is None or not (count or high):
        return Partition()
    low, step = low or 0, step or 1
    members = range(low, (low + step * ((count or 1) - 1) if high is None else high) + 1, step)
    if own not in members or count not in (None, len(members)):
        return Partition()
    return Partition(members.index(own), len(members))
