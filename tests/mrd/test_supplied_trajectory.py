"""Scans without a trajectory, as the vendors' converters write them."""

import numpy as np
import pytest

from gpmotion.core.errors import InputError
from gpmotion.files.cfl import write_cfl
from gpmotion.stages.inspect import inspect
from tests.mrd.scans import (
    FOV_MM,
    GOLDEN,
    NAVIGATORS,
    TR_S,
    assert_same,
    dynamics,
    flag,
    noise_readout,
    read,
    scan,
    untraced,
    write,
)


@pytest.fixture(scope="module")
def bare(tmp_path_factory, long_readouts):
    return write(tmp_path_factory.mktemp("bare") / "scan.h5", untraced(long_readouts))


def test_golden_means(bare, long):
    assert_same(read(bare, **GOLDEN), long)


def test_without_options_the_refusal_and_inspect_show_the_way(bare):
    with pytest.raises(InputError, match=r"no trajectory.*scan\.trajectory"):
        read(bare)
    facts = inspect(bare)
    assert (facts["can_train"], facts["can_infer"]) == (False, True)
    assert any("with 28 spokes between" in line for line in facts["assumptions"])


@pytest.mark.parametrize(
    ("played", "options"),
    [
        ({"between": 31}, {"spokes_per_triplet": 31}),
        ({"first_spoke": 1, "counted": True}, {"first_spoke": 1, "count_navigators": True}),
        ({"navigators": [[-1, 0, 0], [0, 0, 1], [0, 1, 0]]}, {"navigator_axes": ("-read", "z", "phase")}),
        ({"direction": [[1, 0, 0], [0, 0, -1], [0, 1, 0]], "navigators": np.eye(3)[[1, 2, 0]]}, {}),
        ({"steps": np.arange(-10, 16) / 2}, {}),
        ({"switch_at": 31 * 9}, {}),
        ({"delays": 0.6}, {"gradient_delays_samples": 0.6}),
    ],
)
def test_other_sequences(fresh, played, options):
    readouts = scan(31 * 11, **played)
    delays = {"gradient_delays_samples": options.get("gradient_delays_samples")}
    path = write(fresh(), untraced(readouts, center_sample=readouts[0].data.shape[1] // 2))
    found = read(path, **GOLDEN | options)
    assert_same(found, read(write(fresh(), readouts), **delays))
    np.testing.assert_array_equal(dynamics(path, found.setup, **GOLDEN | options)[1], found.dynamics.samples)


@pytest.mark.parametrize("blind", [{}, {"scan_counter": 0, "acquisition_time_stamp": 0}])
def test_a_late_start_and_dropped_readouts_do_not_shift_the_spokes(fresh, long, long_readouts, blind):
    readouts = [each for i, each in enumerate(long_readouts) if i not in (0, 400, 31 * 20 + 1)]
    found = read(write(fresh(), untraced(readouts, **blind)), **GOLDEN)
    truth = {samples.tobytes(): k for samples, k in zip(long.spokes.samples, long.spokes.k, strict=True)}
    assert len(found.spokes.k) >= len(truth) - (84 if blind else 1)
    np.testing.assert_allclose(
        found.spokes.k, [truth[each.tobytes()] for each in found.spokes.samples], atol=1e-7
    )


@pytest.mark.parametrize("shift", [0, 1])
def test_reversed_readouts_with_or_without_the_extra_sample(fresh, short, short_readouts, shift):
    readouts = [
        each.but(flags=flag(22), data=np.roll(each.data[:, ::-1], shift, axis=1)) if i % 2 else each
        for i, each in enumerate(untraced(short_readouts))
    ]
    found = read(path := write(fresh(), readouts), **GOLDEN)
    np.testing.assert_array_equal(found.spokes.samples[..., 1:], short.spokes.samples[..., 1:])
    np.testing.assert_array_equal(dynamics(path, short.setup)[1][..., 1:], short.dynamics.samples[..., 1:])


def test_trajectory_files(fresh, short, short_readouts):
    bare = write(fresh(), untraced(short_readouts))
    k = np.array([each.k for each in short_readouts])
    write_cfl(cfl := fresh(".cfl"), k.T)
    assert_same(read(bare, trajectory=str(cfl)), short)
    np.save(npy := fresh(".npy"), k * 1e3 / FOV_MM)
    assert_same(read(bare, trajectory=str(npy)), short)
    lacking = write(fresh(), untraced([noise_readout(4), *short_readouts[:150], *short_readouts[151:]]))
    np.testing.assert_allclose(
        read(lacking, trajectory=str(npy)).spokes.k[-9:], short.spokes.k[-9:], atol=1e-7
    )
    np.save(npy, k[[not each.is_navigator for each in short_readouts]] / 16)
    assert_same(read(bare, trajectory=str(npy), spokes_per_triplet=28), short)
    with pytest.raises(InputError, match="252 spokes are too few for the 279 readouts"):
        read(bare, trajectory=str(npy))
    np.save(npy, k[..., :2])
    with pytest.raises(InputError, match=r"shape is \[279, 16, 2\]"):
        read(bare, trajectory=str(npy))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"spokes_per_triplet": 31}, "spokes_per_triplet = 28"),
        ({"spokes_per_triplet": 59}, "spokes_per_triplet = 28"),
        ({"first_spoke": 1}, "do not fit"),
        ({"first_spoke": 700}, "do not fit"),
        ({"count_navigators": True}, "do not fit"),
        ({"navigator_axes": ("x", "y", "z")}, "do not fit"),
        ({"navigator_axes": ("-z", "y", "x")}, "do not fit"),
    ],
)
def test_wrong_golden_means_are_refused(bare, options, message):
    with pytest.raises(InputError, match=message):
        read(bare, **GOLDEN | options)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda k: np.random.default_rng(0).permutation(k),
        lambda k: np.roll(k, 1, axis=0),
        lambda k: np.r_[k[:750], np.roll(k[750:], 1, axis=0)],
        lambda k: k * [1, -1, 1],
        lambda k: k[..., [1, 0, 2]],
    ],
    ids=["shuffled", "off by one", "off by one near the end", "mirrored", "axes swapped"],
)
def test_a_wrong_stored_trajectory_is_refused(fresh, long_readouts, spoil):
    wrong = iter(spoil(np.array([each.k for each in long_readouts if not each.is_navigator])))
    readouts = [each if each.is_navigator else each.but(k=next(wrong)) for each in long_readouts]
    with pytest.raises(InputError, match="do not fit the trajectory"):
        read(write(fresh(), readouts))


@pytest.mark.parametrize("shift_mm", [0, 10 * NAVIGATORS[0], [-8, 8, 8]])
def test_a_later_scan_needs_only_the_model(fresh, long, shift_mm):
    readouts = scan(31 * 6 + 150, switch_at=31 * 6, first_spoke=5000, shift_mm=np.array(shift_mm), tr_s=TR_S)
    found = dynamics(write(fresh(), untraced(readouts)), long.setup, trajectory="long since deleted.npy")
    for ours, theirs in zip(found, dynamics(write(fresh(), readouts), long.setup), strict=True):
        np.testing.assert_array_equal(ours, theirs)


def test_uncorrected_gradient_delays_are_no_misfit(fresh):
    readouts = scan(31 * 30, delays=np.array([0.8, 0.5, -0.6]), steps=np.arange(-16, 16) / 2)
    assert len(read(write(fresh(), readouts)).spokes.k) == 839
