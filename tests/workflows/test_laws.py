"""Laws that hold for every combination of a job, a scan, a storage order, a mask and slabs.

The draw is seeded and short. TORCHDIFF_DRAWS=300 makes a long one.
"""

import contextlib
import json
import os
import re
import tempfile
from pathlib import Path
from typing import NamedTuple

import nibabel as nib
import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import ndimage

import torchdiff as td
from torchdiff.cli import commands

# A series with a blank volume rightly gets this warning when its volumes are coupled.
pytestmark = pytest.mark.filterwarnings("ignore:little will be filtered")
law = settings(max_examples=int(os.environ.get("TORCHDIFF_DRAWS", "8")), phases=[Phase.generate])

SIGMA, SHAPE = 6.0, (26, 30, 44)
AS_ACQUIRED = ((0, 1), (1, 1), (2, 1))
LIKE = nib.affines.from_matvec(nib.eulerangles.euler2mat(0.2, 0, 0.1) * [0.9, 1.6, 1.2], [6, 1, 3])
FAST = {"preset": "mri-fast"}
OPTIONS = {
    "denoise": [
        {},
        FAST,
        {"preset": "mri@4"},
        {"preset": "mri-fast@3", "keep_noise": 0.3, "strength": 1.3},
        FAST | {"sigma": SIGMA},
        FAST | {"volumes": "separate", "dimensions": 2},
        FAST | {"rician": True},
        FAST | {"rician": True, "coils": 4},
        {"coupled": True},
        {"method": "perona-malik", "noise": "local"},
        {"method": "adaptive"},
        {"method": "operational"},
        {"method": "implicit"},
        {"method": "curvature"},
    ],
    "denoise-pair": [
        {},
        FAST | {"keep_noise": 0.2},
        {"method": "isotropic", "noise_reduction": 40},
        {"method": "wavelet"},
    ],
    "denoise-repeats": [{}, FAST | {"keep_noise": 0.2}],
    "upsample": [
        {"cubes": 0.9},
        {"like": "like.nii"},
        {"like": "like.nii", "labels": "labels.nii", "denoise": True},
        {"isotropic": True, "labels": "labels.nii"},
        {"isotropic": True},
        {"voxel_size": 0.97},
        {"voxel_size": 0.8, "slice_profile": "gaussian"},
        {"isotropic": True, "denoise": True},
        {"isotropic": True, "start": "smooth"},
    ],
}
"""By command. Each is a keyword of its function, and a flag."""
SERIES = ("series", "series with gaps", "ct series")
KINDS = ("plain", "thick", "integers", "stripped", "damaged", "interpolated", "ct", *SERIES)


def anatomy(shape):
    """Three winding tissues in an ellipsoid."""
    field = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal(shape), 2.5)
    axes = np.meshgrid(*[np.linspace(-1, 1, n) for n in shape], indexing="ij")
    body = axes[0] ** 2 + axes[1] ** 2 + 0.5 * axes[2] ** 2 < 0.9
    return ndimage.gaussian_filter(
        body * (60 + 40.0 * np.digitize(field / field.std(), [-0.5, 0.5])), 0.6
    )


def voxels(kind, seed):
    """A scan with its slices along the third axis, and its spacing."""
    clean, steps = anatomy((26, 30, 20) if kind in ("thick", *SERIES) else SHAPE), [1.0, 1.0, 1.03]
    if kind in ("thick", *SERIES):
        steps[2] = 3.5
    if "series" in kind:
        clean = clean[..., None] * (np.ones(4) if "ct" in kind else np.linspace(1, 0.8, 4))
    real, imaginary = SIGMA * np.random.default_rng(seed).standard_normal((2, *clean.shape))
    x = np.hypot(clean + real, imaginary)
    if "ct" in kind:
        x = np.where(clean > 30, clean - 80, -1000) + real
    elif kind == "stripped":
        x *= clean > 30
    elif kind == "damaged":
        x[12, 14, 30], x[9, 9, 9], x[15, 20, 5], x[..., 21] = 1e12, np.nan, -40, 0
    elif kind == "series with gaps":
        x[:, :, 7, 1] = x[..., 2] = x[:, :, 13] = 0
    elif kind == "interpolated":
        x, steps = ndimage.zoom(x[..., 8:36], (2, 2, 1), order=1), [0.5, 0.5, 1.03]
    return x.astype(np.int16 if kind == "integers" else np.float32), steps


class Case(NamedTuple):
    job: str
    options: dict
    kind: str
    order: tuple
    """As nibabel's orientations: for each axis, its place in the file and its direction."""
    mask: str | None
    slabs: int

    def inside(self, shape):
        i, j, k = np.indices(shape[:3]) / np.reshape(shape[:3], (3, 1, 1, 1))
        ball = (i - 0.5) ** 2 + (j - 0.45) ** 2 + 0.3 * (k - 0.5) ** 2 < 0.16
        return ball if self.mask == "ball" else ball & (k > 0.55)

    def write(self, change=lambda x, inside: x):
        """Write the job's inputs in the present folder."""
        for seed, name in enumerate(self.inputs):
            x, steps = voxels(self.kind, seed)
            affine = np.diag([*steps, 1.0])
            changed = change(x, self.inside(x.shape))
            if seed == 2:  # the third scan has a field of view of its own
                self._save(name, changed[3:], affine + 3 * steps[0] * np.eye(4, k=3))
            else:
                self._save(name, changed, affine)
            across, direction = self.order[2]
            keys = {"SliceEncodingDirection": "ijk"[across] + "-" * (direction < 0)}
            keys |= {"SliceTiming": np.linspace(0, 1.9, x.shape[2]).tolist(), "RepetitionTime": 2}
            Path(name).with_suffix(".json").write_text(json.dumps(keys))
        if "like" in self.options:
            nib.Nifti1Image(np.zeros((24, 20, 30), np.uint8), LIKE).to_filename("like.nii")
        if "labels" in self.options:
            self._save("labels.nii", 5 * self.inside(x.shape).astype(np.uint8) + 2, affine)
        if self.mask:  # it stays in the first order, whatever the scan's
            nib.Nifti1Image(self.inside(x.shape).astype(np.uint8), affine).to_filename("mask.nii")

    def _save(self, name, x, affine):
        image = nib.Nifti1Image(x, affine).as_reoriented(np.array(self.order))
        image.header.set_xyzt_units("mm", "sec")
        image.header["pixdim"][4] = 2
        image.to_filename(name)

    @property
    def inputs(self):
        return ["a.nii", "b.nii", "c.nii"][
            : {"denoise-pair": 2, "denoise-repeats": 3}.get(self.job, 1)
        ]

    @property
    def keywords(self):
        return self.options | ({"mask": "mask.nii"} if self.mask else {})

    def command(self, output="out.nii", slabs=None):
        """What it printed, and its exit code."""
        words = [self.job, *self.inputs, "-o", output, "--overwrite"]
        for name, value in self.keywords.items():
            words += ["--" + name.replace("_", "-"), *([] if value is True else [str(value)])]
        variables = {"TORCHDIFF_SLABS": slabs and str(slabs)}
        done = CliRunner().invoke(commands, words, env=variables, catch_exceptions=False)
        return done.output, done.exit_code

    def result(self, output="out.nii", slabs=None):
        said, code = self.command(output, slabs)
        assert code == 0, said
        assert not slabs or "slabs" in said
        image = nib.load(output, mmap=False)
        image.get_fdata()  # before the file is replaced
        return image

    def function(self):
        inputs = [self.inputs] if self.job == "denoise-repeats" else self.inputs
        return getattr(td, self.job.replace("-", "_"))(*inputs, **self.keywords)


@st.composite
def cases(draw, jobs=tuple(OPTIONS), masks=(None, "ball", "end")):
    """A seed decides all, since Hypothesis itself would mostly draw the first of each list."""
    random = np.random.default_rng([draw(st.integers(0, 2**32)), len(jobs), len(masks)])

    def one(items):
        return items[random.integers(len(items))]

    job, options = one([(job, options) for job in jobs for options in OPTIONS[job]])
    kinds = SERIES if "coupled" in options else KINDS
    kind = one([kind for kind in kinds if not ("rician" in options and "ct" in kind)])
    order = tuple((int(axis), one((1, -1))) for axis in random.permutation(3))
    return Case(
        job, options, kind, order, None if job == "upsample" else one(masks), one(range(2, 7))
    )


@contextlib.contextmanager
def written(case):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        case.write()
        yield


def assert_close(found, expected, tolerance):
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=tolerance)


@law
@given(cases())
def test_slabs_equal_the_whole(case):
    with written(case):
        whole, parts = case.result("whole.nii"), case.result("parts.nii", case.slabs)
        assert parts.header == whole.header
        assert_close(parts.get_fdata(), whole.get_fdata(), 0.01 * SIGMA)


@law
@given(cases())
def test_the_command_equals_the_function(case):
    with written(case):
        expected, found = case.result(), case.function()
        if "labels" in case.options:
            found, labels = found
            np.testing.assert_array_equal(labels.image[0, 0], nib.load("out_labels.nii").dataobj)
            assert labels.image.unique().tolist() == [2, 7]
        image = found.image.numpy()[:, 0].transpose(1, 2, 3, 0).reshape(expected.shape)
        np.testing.assert_array_equal(image, expected.get_fdata())
        np.testing.assert_allclose(found.affine, expected.affine, atol=1e-5)


@law
@given(cases())
def test_the_storage_order_hardly_changes_the_result_in_the_world(case):
    """The networks and the noise estimates are not symmetric. The tolerance is half the noise."""
    plain = case._replace(order=AS_ACQUIRED)
    with written(case):
        turned = nib.as_closest_canonical(case.result())
        plain.write()
        expected = plain.result("plain.nii")
        np.testing.assert_allclose(turned.affine, expected.affine, atol=1e-4)
        apart = turned.get_fdata() - expected.get_fdata()
        is_edge = case.job == "upsample" and "ct" in case.kind  # of 1000, and not of 100
        if case.job == "upsample":  # a thin slice midway between a lost one and the next is either
            apart *= (turned.get_fdata() != 0) & (expected.get_fdata() != 0)
        apart = apart[np.abs(apart) < 1e6]  # an extreme voxel may be copied either way
        assert np.sqrt(np.nanmean(apart**2)) < 0.5 * SIGMA * (10 if is_edge else 1)


@law
@given(
    cases(jobs=("denoise", "denoise-pair", "denoise-repeats"), masks=("ball", "end")),
    st.sampled_from([0, -77, 3e4]),
)
def test_what_is_masked_has_no_influence_and_is_not_changed(case, value):
    if not {"preset", "method", "coupled"} & case.options.keys():  # air outside tells CT from MR
        case = case._replace(options={"preset": "mri"})
    if case.kind == "ct series" and "volumes" not in case.options:
        case = case._replace(kind="series")

    def filled(x, inside):
        x[~inside] = value
        return x

    with written(case):
        expected = nib.as_closest_canonical(case.result()).get_fdata()
        case.write(filled)
        found = nib.as_closest_canonical(case.result("filled.nii")).get_fdata()
        inside = case.inside(found.shape)
        assert_close(found[inside], expected[inside], 1e-3)
        assert (found[~inside] == value).all()


@law
@given(cases(), st.booleans())
def test_geometry_and_metadata_are_consistent(case, is_cut):
    with written(case):
        source, result = nib.load("a.nii"), case.result(slabs=case.slabs if is_cut else None)
        keys, header = json.loads(Path("out.json").read_text()), result.header

        def corners(image):
            return nib.affines.apply_affine(
                image.affine, [[-0.5] * 3, np.add(image.shape[:3], -0.5)]
            )

        if "like" in case.options:
            np.testing.assert_allclose(corners(result), corners(nib.load("like.nii")), atol=1e-3)
        else:
            slack = case.options.get("cubes", 0) / 4 + 1e-3
            np.testing.assert_allclose(corners(result), corners(source), atol=slack)
        sizes = nib.affines.voxel_sizes(result.affine)
        np.testing.assert_allclose(header.get_zooms()[:3], sizes, rtol=1e-5)
        assert result.shape[3:] == source.shape[3:]
        assert keys["RepetitionTime"] == 2 and header.get_zooms()[3:] in ((), (2,))
        across = case.order[2][0]
        if result.shape[across] == source.shape[across] and not {"like", "cubes"} & {*case.options}:
            assert len(keys["SliceTiming"]) == source.shape[across]
        else:
            assert "SliceTiming" not in keys
        before, after = source.get_fdata(), result.get_fdata()
        if case.job == "upsample" and "denoise" not in case.options:
            assert np.nanmin(before) <= np.nanmin(after) and np.nanmax(after) <= np.nanmax(before)
        if case.job != "upsample":
            is_blank = ~before.any(tuple(set(range(before.ndim)) - {across}))
            assert not after.compress(is_blank, across).any()
            assert (before < 0).any() or np.nanmin(after) >= 0


def _rewrite(name, change, shift=0.0):
    image = nib.load(name, mmap=False)
    affine = image.affine + shift * np.eye(4, k=3)
    nib.Nifti1Image(change(np.asarray(image.dataobj)), affine).to_filename(name)


def _labels(x):
    labels = np.zeros(x.shape, np.uint8)
    labels[2:12, 3:13, 1:11] = 1
    return labels


FAULTS = {
    "several volumes": lambda: _rewrite("mask.nii", lambda x: np.stack([x, x], -1)),
    "zero everywhere": lambda: _rewrite("mask.nii", np.zeros_like),
    "differ in position": lambda: _rewrite("mask.nii", np.asarray, shift=5.0),
    "differ in shape": lambda: _rewrite("mask.nii", lambda x: x[1:]),
    "cut short": lambda: Path("a.nii").write_bytes(Path("a.nii").read_bytes()[:-99]),
    "largely negative": lambda: _rewrite("a.nii", lambda x: -np.abs(x)),
    "label map": lambda: _rewrite("a.nii", _labels),
    "complex data": lambda: _rewrite("a.nii", lambda x: x.astype(np.complex64)),
}
"""By words of the refusal."""


@pytest.mark.parametrize("fault", FAULTS)
@settings(law, max_examples=max(law.max_examples // 4, 1))
@given(cases())
def test_a_bad_input_gets_the_same_refusal_on_every_route(fault, case):
    if fault in ("label map", "complex data"):
        case = case._replace(job="upsample", options={"factor": 2}, mask=None)
    elif fault == "largely negative":
        case = case._replace(job="denoise", options={"rician": True})
    elif case.job == "upsample":
        case = case._replace(job="denoise", options={}, mask="ball")
    else:
        case = case._replace(mask="ball")

    def without_arguments(text):
        return re.sub(r"--\w+( smooth)?|\w+=[^\s.]*", "", text.removeprefix("Error: "))

    with written(case):
        FAULTS[fault]()
        present = set(Path().iterdir())
        (whole, first), (parts, second) = case.command(), case.command(slabs=case.slabs)
        with pytest.raises(ValueError, match=fault) as raised:
            case.function()
        assert first == second == 1 and set(Path().iterdir()) == present
        lines = [whole.splitlines()[-1], parts.splitlines()[-1], str(raised.value)]
        assert len(set(map(without_arguments, lines))) == 1, lines
