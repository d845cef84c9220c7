"""The random walker against scikit-image's own."""

import inspect

import numpy as np
import pytest
from skimage import segmentation

from tests.helpers import noisy_ball
from torchdiff.compat.skimage import random_walker


def case(shape, kind):
    data = noisy_ball(*shape)[0, 0].numpy().astype(float) / 255
    labels = np.random.default_rng(0).choice([0, 2, 5, 9], shape, p=[0.94, 0.02, 0.02, 0.02])
    options = {}
    if kind == "pruned":  # with a region that has no seed, and a seed that reaches nothing
        labels[:4, :4], labels[:2, :2], labels[3, 3] = -3, 0, -1
        labels[-2:, -2:], labels[-1, -1] = -1, 2
    elif kind == "spacing":
        options = {"spacing": (2.0, 0.5, 1.1)[: len(shape)], "beta": 40}
    elif kind == "channels":
        data, options = np.stack([data, data[::-1]], 1), {"channel_axis": 1}
    elif kind == "integers":
        data, labels = (data * 255).astype(np.uint8), labels.astype(np.uint8)
    return data, labels, options


def test_it_has_the_same_arguments():
    ours, theirs = (
        [(p.name, p.kind, p.default) for p in inspect.signature(function).parameters.values()]
        for function in (random_walker, segmentation.random_walker)
    )
    assert ours == theirs


@pytest.mark.parametrize("shape", [(21, 18), (9, 12, 7)])
@pytest.mark.parametrize("kind", ["plain", "pruned", "spacing", "channels", "integers"])
def test_it_gives_the_same_results(shape, kind):
    data, labels, options = case(shape, kind)
    original = labels.copy()
    expected = segmentation.random_walker(data, labels, mode="bf", return_full_prob=True, **options)
    for how, error in (({"mode": "bf"}, 1e-8), ({"tol": 1e-9}, 1e-6), ({}, 0.02)):
        found = random_walker(data, labels, return_full_prob=True, **how, **options)
        np.testing.assert_allclose(found, expected, atol=error, strict=True)
    expected = segmentation.random_walker(data, labels, mode="bf", **options)
    np.testing.assert_array_equal(
        random_walker(data, labels, tol=1e-9, **options), expected, strict=True
    )
    assert (labels == original).all()


def test_a_region_that_edges_seal_off_gets_the_exact_label():
    data, labels = np.zeros((32, 32), ">f8"), np.zeros((32, 32), int)
    data[3:27, 10:20], labels[0], labels[-1] = 1, 1, 2
    assert (
        random_walker(data, labels) == segmentation.random_walker(data, labels, mode="bf")
    ).all()


@pytest.mark.parametrize("full", [False, True])
@pytest.mark.parametrize("row", [[1, 2, 2], [0, -1, 2]])
def test_with_nothing_to_segment_it_returns_the_labels(row, full):
    data, labels, found = np.eye(3), np.array([row] * 3), []
    for function in (random_walker, segmentation.random_walker):
        with pytest.warns(UserWarning, match="Returning provided labels|isolated"):
            found.append(function(data, labels, return_full_prob=full))
    np.testing.assert_array_equal(*found, strict=True)


def test_bad_input_is_named():
    data, labels, _ = case((9, 8), "plain")
    for arguments, options, text in (
        ((data, 0 * labels), {}, "No seeds"),
        ((data, labels[1:]), {}, "Incompatible"),
        ((data[0], labels[0]), {}, "dimension 2 or 3"),
        ((data, labels), {"mode": "fast"}, "not a valid mode"),
        ((data, labels), {"spacing": (1, 1, 1)}, "spacing"),
        ((data * np.nan, labels), {}, "NaN"),
    ):
        with pytest.raises(ValueError, match=text):
            random_walker(*arguments, **options)
