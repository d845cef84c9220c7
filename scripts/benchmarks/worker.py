"""A process that runs one statement on one array, each time that a line arrives on its input.

Its arguments are the array's file, the set-up code and the statement, in which the array is `x`. It
imports nothing of the project itself, so the set-up may import any commit's torchdiff, or a peer.
"""

import ctypes
import re
import sys
import time
from pathlib import Path

import numpy as np


def peak() -> int:
    """The most resident memory that this process has held, in bytes."""
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def reset_peak() -> int:
    """Make `peak` start again from the memory in use now, and return that."""
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    return peak()


def main(path: str, setup: str, statement: str) -> None:
    x, names = np.load(path), {}
    exec(setup, names)
    # A thinned copy loads or compiles the kernels, and leaves no full-size buffer behind.
    exec(statement, names | {"x": np.ascontiguousarray(x[::2, ::2, ::2])})
    before = reset_peak()
    print("ready", flush=True)
    for _ in sys.stdin:
        start, busy = time.perf_counter(), time.process_time()
        exec(statement, names | {"x": x})
        print(time.perf_counter() - start, time.process_time() - busy, peak() - before, flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
