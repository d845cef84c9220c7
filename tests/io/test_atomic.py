import errno
import os

import pytest

from torchdiff.io.atomic import _machine, staged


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
