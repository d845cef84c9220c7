"""Repeats as they come off a scanner: moved, shaded, masked, and on grids of their own."""

import json
import os
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import ndimage
from scipy.spatial.transform import Rotation

import torchdiff as td
from tests.helpers import OBLIQUE, brain, load_nifti, save_nifti
from torchdiff.measure.alignment import Placement, aligned
from torchdiff.measure.resampling import nearest, translation
from torchdiff.measure.shears import as_shears, sheared

SHAPE, SIGMA, FAST = (48, 54, 24), 10.0, {"preset": "mri-fast"}
AFFINE = translation((11, 13, 10))


def motion(degrees=(0, 0, 0), shift=(0, 0, 0), middle=(35, 40, 22)):
    turn = np.eye(4)
    turn[:3, :3] = Rotation.from_rotvec(degrees, degrees=True).as_matrix()
    return translation(np.add(middle, shift)) @ turn @ translation(np.negative(middle))


def anatomy(moved=None, affine=AFFINE, shape=SHAPE):
    matrix = affine if moved is None else moved @ affine
    return ndimage.affine_transform(brain()[0, 0].numpy(), matrix, None, shape, mode="mirror")


def scan(seed, moved=None, affine=AFFINE, shape=SHAPE, gain=1.0, sigma=SIGMA):
    noise = sigma * np.random.default_rng(seed).standard_normal(shape)
    values = (anatomy(moved, affine, shape) + noise) * gain
    return nib.Nifti1Image(values.astype("f4"), OBLIQUE_CUBES @ affine)


OBLIQUE_CUBES = OBLIQUE @ np.diag([1 / 0.9, 1 / 1.1, 1 / 1.4, 1])


def error(result, inside=...):
    return 10 * np.log10(np.square(result.get_fdata() - anatomy())[inside].mean())


@pytest.mark.parametrize("spacing", [(1, 1, 1), (0.8, 4, 1)])
@pytest.mark.parametrize("degrees", [(0, 0, 0), (0, 9, 0), (5, -6, 4)])
def test_shears_equal_a_spline_on_a_smooth_image_and_keep_the_noise(degrees, spacing):
    steps, random = np.diag([*spacing, 1.0]), np.random.default_rng(0)
    matrix = np.linalg.solve(steps, motion(degrees, (2.3, -1, 0.4), (15, 40, 12)) @ steps)
    noise, shape = random.standard_normal((33, 28, 25)), (30, 27, 26)
    shears, smooth = as_shears(matrix, shape, spacing), ndimage.gaussian_filter(noise, 2.5)
    inside = ndimage.minimum_filter(nearest(np.ones(noise.shape, bool), matrix, shape, False), 3)
    expected = ndimage.affine_transform(smooth, matrix, None, shape, order=5, mode="reflect")
    assert np.abs(sheared(smooth, shears, shape) - expected)[inside].mean() < 0.01 * smooth.std()
    assert sheared(noise, shears, shape)[inside].std() == pytest.approx(1, abs=0.05)
    assert as_shears(matrix @ np.diag([1.1, 1, 1, 1]), shape, spacing) is None


@pytest.mark.parametrize("degrees", [(10, 0, 0), (-6, 6, 5)])
def test_ten_degrees_and_twenty_millimetres_are_found(degrees):
    moved = motion(degrees, (6.5, -7, 3))  # in voxels of 2 mm
    first, second = (scan(seed, each).get_fdata() for seed, each in enumerate([None, moved]))
    found = aligned(first, second, np.ones(SHAPE, bool), Placement(2 * np.eye(3), np.eye(4)))
    assert found.degrees == pytest.approx(np.linalg.norm(degrees), abs=0.2)
    assert found.millimetres == pytest.approx(20, abs=1.5)
    assert np.nanstd(found.image - first) == pytest.approx(SIGMA * 2**0.5, rel=0.03)


def numbers(limit):
    return st.tuples(*[st.integers(-10, 10).map(lambda n: n * limit / 10)] * 3)


@st.composite
def repeats(draw, seed):
    affine = AFFINE @ translation(draw(numbers(4)))
    shape = tuple(np.add(SHAPE, draw(numbers(10))).astype(int))
    places = np.stack(np.meshgrid(*[np.linspace(-1, 1, n) for n in shape], indexing="ij"), -1)
    gain = draw(st.sampled_from([1, 0.01])) * (1 + 0.3 * np.sin(places @ draw(numbers(1.5))))
    hole = draw(st.sampled_from([False, places[..., 2] > 0.6, (places**2).sum(-1) > 1]))
    moved = motion(draw(numbers(5)), draw(numbers(4)))
    sigma = SIGMA * draw(st.sampled_from([1, 0.7, 3]))
    image = scan(seed, moved, affine, shape, gain * np.logical_not(hole), sigma)
    order = draw(st.permutations(range(3)))
    return image.as_reoriented([[axis, draw(st.sampled_from([1, -1]))] for axis in order])


@settings(
    max_examples=int(os.environ.get("TORCHDIFF_DRAWS", 3)),
    deadline=None,
    derandomize=True,
    phases=[Phase.generate],
)
@given(repeats(1), repeats(2), st.booleans())
def test_adding_a_repeat_never_costs(second, third, is_masked):
    inside = np.square(np.indices(SHAPE).T - np.divide(SHAPE, 2)).sum(-1).T < 22**2
    options = FAST | {"mask": inside if is_masked else None}
    scans, inside = [scan(0), second, third], inside if is_masked else ...
    errors = [error(td.denoise(scans[0], **options), inside)]
    errors += [error(td.denoise_repeats(scans[:count], **options), inside) for count in (2, 3)]
    assert np.diff(errors).max() < 0.1


def test_four_moved_repeats_come_close_to_their_aligned_mean(run):
    wide = {"affine": AFFINE @ translation([-4] * 3), "shape": tuple(np.add(SHAPE, 8))}
    moves = [motion((2, 0, 1), (1.5, 0, 0)), motion((0, -3, 0)), motion((0, 0, 4), (0, 1, 0.5))]
    for seed, image in enumerate([scan(0), *[scan(n, m, **wide) for n, m in enumerate(moves, 1)]]):
        image.to_filename(f"{seed}.nii")
    names = [f"{seed}.nii" for seed in range(4)]
    output = run("denoise-repeats", *names, "-o", "out.nii", "--preset", "mri-fast")
    assert float(output.split("2.nii was turned by ")[1][:4]) == pytest.approx(3, abs=0.1)
    assert error(nib.load("out.nii")) < error(td.denoise(scan(0, sigma=SIGMA / 2), **FAST)) + 0.3
    assert td.denoise_repeats(names, **FAST).image.equal(load_nifti("out.nii"))


def test_a_repeat_with_other_voxels_helps():
    other = scan(1, motion((0, 0, 2)), AFFINE @ np.diag([1.2, 1.2, 0.9, 1]), (40, 45, 27))
    assert error(td.denoise_pair(scan(0), other, **FAST)) < error(td.denoise(scan(0), **FAST)) - 0.3


def test_what_cannot_be_used_is_left_out_by_name_while_two_remain(run, refused):
    other = nib.Nifti1Image(scan(2).get_fdata()[::-1, ::-1], scan(0).affine)
    far = nib.Nifti1Image(scan(3).get_fdata(), translation([500] * 3))
    for name, image in {
        "a": scan(0),
        "b": scan(1),
        "copy": scan(1),
        "other": other,
        "far": far,
    }.items():
        image.to_filename(f"{name}.nii")
    names = ["a.nii", "other.nii", "b.nii", "copy.nii", "far.nii"]
    output = run("denoise-repeats", *names, "-o", "all.nii", "--preset", "mri-fast")
    assert all(f"{name}.nii is left out" in output for name in ("other", "copy", "far"))
    assert load_nifti("all.nii").equal(td.denoise_pair("a.nii", "b.nii", **FAST).image)
    assert "other.nii is no usable" in refused("denoise-repeats", *names[:2], "-o", "none.nii")
    with pytest.raises(ValueError, match="two or more"):
        td.denoise_repeats([scan(0)])


def test_two_repeats_outvote_the_first_and_fill_its_empty_slices():
    first, spot = scan(0).get_fdata(), (slice(20, 28), slice(30, 38), slice(10, 18))
    first[spot] += 80
    first[..., :3] = 0
    outcome = td.denoise_repeats([first, scan(1), scan(2)], details=True, **FAST)
    assert abs((outcome.image - anatomy())[spot].mean()) < 4
    assert (outcome.image - anatomy())[..., :3].std() < SIGMA / 2 and "filled" in outcome.notes[0]


def test_a_stripped_scan_stays_stripped():
    inside = np.square(np.indices(SHAPE).T - np.divide(SHAPE, 2)).sum(-1).T < 11**2
    result = td.denoise_pair(scan(0).get_fdata() * inside, scan(1).get_fdata(), **FAST)
    assert not result[~inside].any()


@pytest.mark.parametrize("fault", ["an empty end slice", "a bright plate"])
def test_what_one_scan_alone_shows_is_not_taken_for_noise(fault):
    second = scan(1).get_fdata()
    second[..., 12:] = np.nan
    second[..., 11] = 0 if "empty" in fault else 600
    outcome = td.denoise_pair(scan(0), second, details=True, **FAST)
    assert np.quantile(outcome.noise.get_fdata(), 0.99) < 1.3 * SIGMA
    assert error(outcome.image) < error(td.denoise(scan(0), **FAST))


@pytest.mark.parametrize("fault", ["blur", "interleaved motion"])
def test_a_repeat_that_differs_all_over_does_no_harm_and_is_named(fault):
    clean = anatomy()
    other = ndimage.gaussian_filter(clean, 1.2) if fault == "blur" else clean.copy()
    if fault != "blur":
        other[..., ::2] = anatomy(motion(shift=(2, 0, 0)))[..., ::2]
    first = scan(0, sigma=4)
    second = other + 4 * np.random.default_rng(1).standard_normal(SHAPE)
    outcome = td.denoise_pair(first, second, details=True, **FAST)
    assert error(outcome.image) < error(td.denoise(first, **FAST)) + 0.1
    assert any("second image has almost no weight" in note for note in outcome.notes)


def test_metadata_and_phases_tell_what_is_no_repeat(run, refused):
    for seed, (name, direction) in enumerate({"a": "j", "b": "j-"}.items()):
        volumes = np.stack([scan(2 * seed + k).get_fdata()[:30, :30, :10] for k in (0, 1)], -1)
        save_nifti(f"{name}.nii", volumes)
        Path(f"{name}.json").write_text(json.dumps({"PhaseEncodingDirection": direction}))
        Path(f"{name}.bval").write_text("0 1000")
    line = (
        "denoise-repeats",
        "a.nii",
        "b.nii",
        "--preset",
        "mri-fast",
        "--overwrite",
        "-o",
        "c.nii",
    )
    said = run(*line, "--strength", 0.8, "--volumes", "joint")
    assert "differ in PhaseEncodingDirection" in said and "strength 0.8" in said
    Path("b.bval").write_text("0 2000")
    assert "differ in their b-values" in refused(*line)
    phases = [np.angle(np.exp(0.1j * scan(seed).get_fdata())) for seed in (0, 1)]
    with pytest.raises(ValueError, match="phase image"):
        td.denoise_repeats(phases)


def test_mayers_filters_warn_of_motion():
    outcome = td.denoise_pair(scan(0), scan(1, motion((0, 0, 3))), method="wavelet", details=True)
    assert "motion" in outcome.notes[0]
