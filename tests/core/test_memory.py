import torch

from torchdiff.core.memory import fresh, recycling

SHAPE = (1100, 1000)


def test_memory_is_handed_out_again_only_when_no_view_of_it_is_left():
    @recycling
    def job():
        first = fresh(SHAPE, torch.float32).fill_(1)
        place, view = first.data_ptr(), first[5:].numpy()
        del first
        second = fresh(SHAPE, torch.float32).fill_(2)
        assert (view == 1).all()
        del view
        assert fresh((1099, 1000), torch.float32).data_ptr() == place
        return second

    result = job()
    job()
    assert (result == 2).all()
