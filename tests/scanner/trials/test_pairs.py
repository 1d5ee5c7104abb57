"""A made-up model. A lit pixel in the top half tells the class; enough light in the bottom half makes the target."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F

from scanner.runtime.model import Model
from scanner.subject.images import Images
from scanner.trials import pairs

SHAPE, HALF = (1, 16, 16), 128


def searched(needs):
    """The followers, if class c needs needs[c] white pixels, and the image-gradients that it took to find them."""
    target, labels = len(needs), np.repeat(np.arange(len(needs)), 4)
    x = (255 * F.one_hot(torch.tensor(labels), 2 * HALF)).to(torch.uint8).view(-1, *SHAPE)

    def logits(x):
        top, bottom = x.flatten(1).split(HALF, 1)
        lead = bottom.sum(1) - torch.tensor(needs)[top[:, :target].argmax(1)]
        return F.pad(lead[:, None], (target, 0))

    model = Model(logits, SHAPE, target + 1)
    found = pairs.followers(model, Images(x, labels), target, range(len(needs)), np.random.default_rng(0))
    return found, model.clock.gradients


@pytest.mark.parametrize(
    ("needs", "expected"),
    [
        pytest.param([20, 2, 25, 3, 30, 22, 28], (0, 2, 4, 5, 6), id="two source classes"),
        pytest.param([999, 2, 999, 999, 999], (0, 2, 3, 4), id="no patch moves the others"),
        pytest.param([6, 3, 7, 5, 8, 6, 7], (), id="all are source classes"),
        pytest.param([3, 3, 3, 3, 40], (), id="one stubborn class"),
        pytest.param([2, 30, 30, 30], (), id="too few classes to tell"),
        pytest.param([999] * 5, (), id="no patch moves any"),
        pytest.param([float("nan")] * 5, (), id="scores that are not numbers"),
    ],
)
def test_a_source_class_needs_a_far_smaller_patch(needs, expected):
    assert searched(needs)[0] == expected


def test_of_many_classes_only_the_likeliest_are_searched():
    (_, few), (followers, many) = searched([2] + [20] * 11), searched([2] + [20] * 39)
    assert followers == tuple(range(1, 40)) and many == few
