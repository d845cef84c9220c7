"""Jobs that take turns, each in a process of its own, so that none inherits another's heap."""

import contextlib
import os
import statistics
import subprocess
import sys
import tempfile
from argparse import Namespace
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
from commits import ROOT

_THREADS = (
    "OMP_NUM_THREADS",
    "MKL_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MRTRIX_NTHREADS",
    "ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS",
)

# Linux starts a child's peak memory at its parent's size, so this small parent does the measuring.
_MEASURE = """
import os, subprocess, sys, time
start = time.perf_counter()
status, usage = os.wait4(subprocess.Popen(sys.argv[1:], stdout=sys.stderr).pid, 0)[1:]
print(time.perf_counter() - start, usage.ru_utime + usage.ru_stime, 1024 * usage.ru_maxrss)
sys.exit(status != 0)
"""


class Cost(NamedTuple):
    seconds: float
    peak: float
    """The most resident memory, in bytes."""


class Statement(NamedTuple):
    """What `worker.py` runs, with the torchdiff in the folder `tree`."""

    setup: str
    code: str
    tree: Path = ROOT
    variables: Mapping[str, str] = {}


def _environment(options: Namespace, tree: Path, variables: Mapping[str, str]) -> dict[str, str]:
    threads = dict.fromkeys(_THREADS, str(options.threads))
    return {**os.environ, **threads, "PYTHONPATH": str(tree), **variables}


def _cost(options: Namespace, line: str) -> Cost:
    elapsed, busy, peak = map(float, line.split())
    return Cost(busy if options.processor_time else elapsed, peak)


def run(options: Namespace, *line: object, tree: Path = ROOT, **variables: str) -> Cost:
    """Run a program to its end, in the present folder."""
    done = subprocess.run(
        [sys.executable, "-S", "-c", _MEASURE, *map(str, line)],
        env=_environment(options, tree, variables),
        capture_output=True,
        text=True,
        check=False,
    )
    if done.returncode:
        raise RuntimeError(f"{' '.join(map(str, line))} failed:\n{done.stderr}")
    return _cost(options, done.stdout)


def in_turn(jobs: Mapping[str, Callable[[], Cost]], rounds: int) -> dict[str, Cost]:
    """Each job's median time and highest peak. Drift in the machine's speed hits them all alike."""
    found = [[job() for job in jobs.values()] for _ in range(rounds)]
    return {
        name: Cost(statistics.median_low(c.seconds for c in costs), max(c.peak for c in costs))
        for name, *costs in zip(jobs, *found, strict=True)
    }


def in_workers(
    options: Namespace, x: np.ndarray, statements: Mapping[str, Statement], rounds: int
) -> dict[str, Cost]:
    """`in_turn` for statements on the array x. Memory counts the result, but not x or the imports."""

    def answer(worker: subprocess.Popen) -> str:
        if line := worker.stdout.readline():
            return line
        raise RuntimeError(f"The worker for {worker.args[-1]} ended with status {worker.wait()}.")

    def job(worker: subprocess.Popen) -> Cost:
        print(file=worker.stdin, flush=True)
        return _cost(options, answer(worker))

    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        np.save(path := Path(folder, "x.npy"), x)
        line, workers = [sys.executable, "-P", Path(__file__).with_name("worker.py"), path], {}
        for name, (setup, code, tree, variables) in statements.items():
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
            environment = _environment(options, tree, variables)
            worker = subprocess.Popen([*line, setup, code], env=environment, **pipes)
            workers[name] = stack.enter_context(worker)
        for worker in workers.values():
            answer(worker)  # nothing is timed until all are ready
        return in_turn({name: lambda w=w: job(w) for name, w in workers.items()}, rounds)
