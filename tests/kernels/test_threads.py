import functools
import gc
import os
import subprocess
import sys
import threading
import weakref

import pytest
import torch

from torchdiff.kernels import threads


@pytest.fixture(params=["torch's threads", "a pool"])
def three_threads(request, monkeypatch):
    if request.param == "a pool":
        monkeypatch.setattr(threads, "_openmp", None)
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(before)


def test_the_shares_cover_the_work_once_and_run_side_by_side(three_threads):
    items, together = [], threading.Barrier(2, timeout=60)

    def task(start, stop):
        together.wait()
        items.extend(range(start, stop))

    threads.run_in_chunks(task, 11, 2 * threads._WORTH_A_THREAD)
    assert sorted(items) == list(range(11))


@pytest.mark.parametrize("error", [MemoryError, KeyboardInterrupt])
def test_an_error_on_any_thread_reaches_the_caller(three_threads, error):
    def task(start, stop):
        if stop == 9:
            raise error("no room")

    with pytest.raises(error, match="no room"):
        threads.run_in_chunks(task, 9, 10**9)
    assert torch.ones(10**6).sum() == 10**6


@pytest.mark.skipif(threads._openmp is None, reason="a pool lets go a moment later")
def test_nothing_keeps_a_task_and_its_arrays_alive_afterwards():
    task = functools.partial(max)
    alive, before = weakref.ref(task), torch.get_num_threads()
    gc.disable()
    try:
        torch.set_num_threads(2)
        threads.run_in_chunks(task, 9, 10**9)
        del task
        assert alive() is None
    finally:
        torch.set_num_threads(before)
        gc.enable()


_FORK = """
import os, signal, torch
from torchdiff.kernels.threads import run_in_chunks
torch.set_num_threads(2)
run_in_chunks(lambda start, stop: None, 2, 10**9)
if not (child := os.fork()):
    signal.alarm(30)
    run_in_chunks(lambda start, stop: None, 2, 10**9)
    os._exit(int(torch.ones(10**6).sum() != 10**6))
print(os.waitpid(child, 0)[1], torch.get_num_threads())
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_child_can_still_use_threads_after_a_kernel_has():
    done = subprocess.run([sys.executable, "-c", _FORK], capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["0", "2"]
