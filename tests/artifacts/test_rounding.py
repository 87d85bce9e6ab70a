"""Rounding moves nothing that matters, and a model's file holds exactly what has its identity."""

import copy

import numpy as np

from gpmotion import load_model, train
from gpmotion.artifacts.rounding import round_motion
from gpmotion.core.geometry import Grid
from gpmotion.files.hdf5 import content_identity
from gpmotion.motion.model import MotionModel
from gpmotion.motion.slow import DRIFT, SHIFT, TURN, SlowModes


def test_positions_and_their_uncertainty_hardly_change():
    rng, grid = np.random.default_rng(0), Grid((24, 24, 24), np.full(3, 6.0), np.zeros(3), np.eye(3))
    fields, variance = rng.standard_normal((2, 8, *grid.shape, 3), np.float32)
    slow = SlowModes.nothing([*SHIFT, *TURN, *[DRIFT] * 30], grid)
    slow.layers[:] = rng.standard_normal(slow.layers.shape)
    moving, cavity = np.ones(grid.shape, bool), rng.random(grid.shape, np.float32)
    exact = MotionModel(grid, fields, variance**2, variance[0] ** 2, np.ones(8), moving, cavity, slow)
    extremes_mm = np.array([25, 5, 2, 1, 1, 0.5, 0.2, 0])
    rounded = copy.deepcopy(exact)
    round_motion(rounded, extremes_mm[None])

    mean = np.r_[extremes_mm, np.ones(6), np.full(30, 0.3)]
    (field, sd), (new_field, new_sd) = (each.expand(mean, np.zeros_like(mean)) for each in (exact, rounded))
    assert np.linalg.norm(new_field - field, axis=-1).max() < 0.02
    assert np.abs(new_sd / sd - 1).max() < 0.06 and abs(np.mean(new_sd / sd) - 1) < 0.002


def test_the_model_that_train_returns_is_that_of_its_file(least, tmp_path):
    model = train(least / "scan.h5", tmp_path / "model.h5", config=least / "quick.toml")
    assert content_identity(load_model(tmp_path / "model.h5")) == content_identity(model)

    light = load_model(tmp_path / "model.h5", volumes=False)
    assert light.motion.rank == model.motion.rank and np.isnan(light.motion.fields).all()
