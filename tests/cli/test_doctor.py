import pytest

import torchdiff as td
from torchdiff.workflows.install import doctor, warm_up


@pytest.mark.slow
def test_every_layer_agrees_on_the_cpu(run):
    output = run("doctor")
    assert all(name in output for name in warm_up.every_layer())
    assert "mri, training" in output and "every layer agrees" in output


def test_a_layer_that_differs_or_fails_is_named(run, monkeypatch):
    def layers(backend="auto"):
        is_reference = backend == "shift"
        return {
            "right": td.PeronaMalik(backend=backend),
            "wrong": td.PeronaMalik(iterations=5 if is_reference else 2),
            "broken": td.PeronaMalik(time_step=None if is_reference else 0.9),
        }

    monkeypatch.setattr(doctor, "_layers", layers)
    lines = {line.split()[0]: line for line in run("doctor", code=1).splitlines()}
    assert td.__version__ in lines["Versions"] and {"Threads", "Cache"} < lines.keys()
    assert "DIFFERS" not in lines["right"] and "DIFFERS" in lines["wrong"]
    assert "FAILED" in lines["broken"] and "is unstable" in lines["broken"]


def test_a_missing_device_is_refused(refused):
    assert "not available" in refused("doctor", "--device", "cuda:99")
