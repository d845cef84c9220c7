import numpy as np
import pydicom
import pytest
import SimpleITK
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import brain, bundled, randn
from torchdiff.compat import sitk

NAMES = ["GradientAnisotropicDiffusion", "CurvatureAnisotropicDiffusion", "CurvatureFlow"]


def image_of(array, spacing=(0.9, 1.2, 2.5)):
    image = SimpleITK.GetImageFromArray(np.asarray(array))
    image.SetSpacing(spacing[: array.ndim])
    image.SetOrigin((3.0, -4.0, 5.0)[: array.ndim])
    return image


def ct_slice():
    path = bundled("pydicom", "data", "test_files", "CT_small.dcm")
    return pydicom.dcmread(path).pixel_array.astype(np.float32) - 1024


def assert_agree(name, image, *arguments, **options):
    ours, theirs = (getattr(each, name)(image, *arguments, **options) for each in (sitk, SimpleITK))
    assert ours.GetPixelID() == theirs.GetPixelID()
    assert (ours.GetOrigin(), ours.GetSpacing()) == (theirs.GetOrigin(), theirs.GetSpacing())
    before, ours, theirs = map(SimpleITK.GetArrayFromImage, (image, ours, theirs))
    assert np.abs(ours - theirs).max() <= 1e-4 * np.ptp(before)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("scan", ["mr volume", "mr slice", "ct slice"])
def test_real_scans_come_out_as_from_simpleitk(name, scan):
    mr = brain()[0, 0, :31, :42, :23].numpy()
    array = {"mr volume": mr, "mr slice": mr[9], "ct slice": ct_slice()}[scan]
    assert_agree(name, image_of(array), 0.05)


@pytest.mark.parametrize("name", NAMES)
def test_the_defaults_are_simpleitks(name):
    assert_agree(name, image_of(ct_slice(), (1.0, 1.0)))


@given(
    name=st.sampled_from(NAMES[:2]),
    shape=st.lists(st.integers(1, 9), min_size=2, max_size=3),
    conductance=st.floats(0.5, 4),
    interval=st.integers(1, 3),
    iterations=st.integers(1, 4),
)
def test_every_argument_means_the_same(name, shape, conductance, interval, iterations):
    assert_agree(
        name,
        image_of(100 * randn(*shape).numpy()),
        timeStep=0.04,
        conductanceParameter=conductance,
        conductanceScalingUpdateInterval=interval,
        numberOfIterations=iterations,
    )


def test_the_flow_takes_integers():
    assert_agree("CurvatureFlow", image_of(ct_slice().astype(np.int16)))


@pytest.mark.parametrize("name", NAMES)
def test_an_unstable_step_warns_and_is_taken(name):
    with pytest.warns(RuntimeWarning, match="unstable.*at most"):
        assert_agree(name, image_of(ct_slice()), 0.4, numberOfIterations=1)


def test_other_names_are_simpleitks_own():
    assert sitk.ReadImage is SimpleITK.ReadImage
    assert sitk.sitkFloat32 == SimpleITK.sitkFloat32


def test_what_is_no_scalar_image_is_refused():
    with pytest.raises(TypeError, match="give a SimpleITK image"):
        sitk.CurvatureFlow(np.zeros((4, 4)))
    with pytest.raises(RuntimeError, match="one real value"):
        sitk.CurvatureFlow(SimpleITK.Image([4, 4], SimpleITK.sitkVectorFloat32, 3))


def test_a_star_import_stands_in_for_simpleitks():
    names = {}
    exec("from torchdiff.compat.sitk import *", names)
    assert names["ReadImage"].__module__.startswith("SimpleITK")
    assert names["CurvatureFlow"].__module__ == "torchdiff.compat.sitk"
