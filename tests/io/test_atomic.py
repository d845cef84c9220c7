import errno
import os
import subprocess
import sys

import pytest

from torchdiff.io.atomic import _machine, staged, sweep


@pytest.mark.parametrize("failure", [KeyboardInterrupt(), OSError(errno.ENOSPC, "full")])
def test_a_failed_write_keeps_the_old_file_and_leaves_nothing(tmp_path, failure):
    target = tmp_path / "a.txt"
    target.write_text("old")
    with pytest.raises(type(failure)), staged(target, overwrite=True) as draft:
        draft.write_text("half")
        raise failure
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_file_that_appears_meanwhile_is_not_replaced(tmp_path):
    target = tmp_path / "a.txt"
    with pytest.raises(FileExistsError), staged(target, overwrite=False) as draft:
        draft.write_text("ours")
        target.write_text("theirs")
    assert target.read_text() == "theirs"


def test_only_drafts_that_cannot_be_live_are_cleared(tmp_path):
    killed, elsewhere, abandoned = (
        tmp_path / f".a.txt.partial-{machine}-99999999-x" for machine in (_machine(), "m1", "m2")
    )
    for draft in (killed, elsewhere, abandoned):
        draft.mkdir()
    os.utime(abandoned, (0, 0))
    with staged(tmp_path / "a.txt", overwrite=False) as draft:
        draft.write_text("whole")
    assert {path.name for path in tmp_path.iterdir()} == {"a.txt", elsewhere.name}


def test_the_next_run_removes_what_a_killed_job_left_for_any_output(tmp_path):
    code = (
        "import sys; from torchdiff.io.atomic import staged\n"
        "with staged(sys.argv[1], overwrite=False) as draft: print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code, tmp_path / "a.txt"], **pipes) as job:
        job.stdout.readline()
        (live,) = tmp_path.iterdir()
        if sys.platform == "linux":  # as from another container, whose processes cannot be seen
            live = live.rename(str(live).replace(_machine(), "m1"))
        sweep(tmp_path)
        assert live.exists()
        job.kill()
    with staged(tmp_path / "b.txt", overwrite=False) as draft:
        draft.write_text("whole")
    assert [path.name for path in tmp_path.iterdir()] == ["b.txt"]


def test_a_draft_inherits_its_folders_permissions(tmp_path):
    """Windows gives a folder made with mode 0o700 a private access list, which its files keep."""
    (tmp_path / "plain").mkdir()
    with staged(tmp_path / "a.txt", overwrite=False) as draft:
        assert draft.parent.stat().st_mode == (tmp_path / "plain").stat().st_mode
        draft.write_text("whole")
