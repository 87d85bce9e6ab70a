import numpy as np
import pytest

from gpmotion.fitting.slab import even_slab


@pytest.mark.parametrize("n_dark", [0, 8, 24])
@pytest.mark.parametrize("feet_head", [0, 2])
def test_the_fading_ends_are_cut_however_far_the_grid_reaches(n_dark, feet_head):
    profile = np.pad(np.r_[np.linspace(0, 1, 8), np.ones(60), np.linspace(1, 0, 8)], n_dark)
    image = np.moveaxis(profile[:, None, None] * np.ones((4, 4)), 0, feet_head)
    kept = image[even_slab(image, feet_head)]
    assert kept.min() > 0.8 and kept.shape[feet_head] >= 60
