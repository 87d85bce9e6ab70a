"""A header's matrix sets no distance unless the readouts bear it out."""

import numpy as np
import pytest

from gpmotion.core.errors import InputError
from gpmotion.mrd.checks.body_size import body_share
from gpmotion.stages.inspect import inspect
from tests.mrd.scans import FOV_MM, GOLDEN, dynamics, read, scan, untraced, with_space, write


def header(matrix, oversampling=1.0):
    """As Philips' converter writes it: both spaces hold the image's matrix, whatever was acquired."""
    xml = with_space("reconSpace", (matrix,) * 3, (FOV_MM,) * 3)
    return with_space("encodedSpace", (matrix * oversampling,) * 3, (FOV_MM * oversampling,) * 3, xml)


def acquired(oversampling, matrix=16):
    """Of the usual object enlarged 1.5 times, so that it fills the field of view as a torso does."""
    readouts = scan(31 * 4, steps=1.5 * np.arange(-matrix / 2, matrix / 2, 1 / oversampling))
    return [each.but(k=each.k / 1.5) for each in readouts]


def assert_true_scale(found, readouts):
    np.testing.assert_allclose(found.spokes.k[-1] * FOV_MM, readouts[-1].k, atol=1e-4)


@pytest.mark.parametrize("trajectory", ["golden means", "stored per voxel", "a file per voxel"])
@pytest.mark.parametrize(
    ("oversampling", "xml", "cause"),
    [
        (1, header(40), "oversampled 0.8 times"),
        (2, header(40), "oversampled 1.6 times.*32 if oversampled twice"),
        (1.25, header(40, 1.25), "oversampled 1 times.*32 by its encodedSpace"),
        (2, header(64), r"body fills \d\d%"),
        (1, header(16), r"body fills 1\d\d%"),
    ],
    ids=["zero-filled", "and oversampled", "a real Philips header", "twice over", "halved"],
)
def test_a_matrix_that_was_not_acquired(fresh, trajectory, oversampling, xml, cause):
    readouts = acquired(oversampling, 32)
    stored, options = untraced(readouts), GOLDEN
    if trajectory == "stored per voxel":
        stored, options = [each.but(k=each.k / 32) for each in readouts], {}
    elif trajectory == "a file per voxel":
        np.save(npy := fresh(".npy"), [each.k * 2 * np.pi / 32 for each in readouts])
        options = {"trajectory": str(npy)}
    path = write(fresh(), stored, xml)
    with pytest.raises(InputError, match=cause) as caught:
        read(path, **options)
    assert "scan.matrix" in caught.value.remedy
    assert_true_scale(found := read(path, matrix=32, **options), readouts)
    assert len(dynamics(path, found.setup, matrix=32, **options)[0]) == 4


@pytest.mark.parametrize("discard", [0, 3])
@pytest.mark.parametrize(("oversampling", "stated"), [(1.25, 1.25), (2, 2), (4, 1)])
def test_a_matrix_that_the_readouts_bear_out(fresh, oversampling, stated, discard, caplog):
    readouts = acquired(oversampling)
    stored = untraced(readouts, discard_pre=discard, discard_post=discard)
    found = read(write(fresh(), stored, header(16, stated)), **GOLDEN)
    assert_true_scale(found, [readouts[-1].but(k=readouts[-1].k[discard : -discard or None])])
    assert not caplog.records


def test_a_configured_matrix_that_the_header_denies_is_told(fresh, caplog):
    readouts = acquired(1)
    path = write(fresh(), untraced(readouts), header(16, 2))  # the oversampling was removed
    assert_true_scale(read(path, matrix=16, **GOLDEN), readouts)
    assert "oversampled 1 times, where its encodedSpace says 2" in caplog.text


def test_cycles_per_oversampled_field_of_view_under_a_zero_filled_matrix(fresh):
    readouts = acquired(1.25)
    path = write(fresh(), [each.but(k=each.k * 1.25) for each in readouts], header(20, 1.25))
    assert "scan.matrix" in inspect(path)["why_not_train"]
    assert_true_scale(read(path, matrix=16), readouts)


def test_a_field_of_view_of_one_slice(fresh):
    path = write(
        fresh(), untraced(readouts := acquired(1)), with_space("reconSpace", (16,) * 3, (300, 300, 18.75))
    )
    with pytest.raises(InputError, match=r"300×300×18.75 mm.*scan\.fov_mm"):
        read(path, **GOLDEN)
    assert_true_scale(read(path, fov_mm=300, **GOLDEN), readouts)


@pytest.mark.parametrize("width", [0.4, 0.9, 1.6])
def test_the_size_of_a_box(fresh, width):
    noise = np.random.default_rng(0).normal(0, 1e-3, (62, 1, 96))
    readouts = [
        each.but(data=np.prod(np.sinc(each.k * width), axis=1) + own)
        for each, own in zip(scan(steps=np.arange(-48, 48) / 2), noise, strict=True)
    ]
    setup = read(write(fresh(), readouts, header(48))).setup
    assert body_share(setup.navigator_k, setup.signature.mean, setup.grid.fov_mm) == pytest.approx(
        width, abs=0.05
    )
