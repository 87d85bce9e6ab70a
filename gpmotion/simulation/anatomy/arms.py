"""``arms``: they lie beside the trunk, mostly beyond a field of view of 300 mm."""

import dataclasses

import numpy as np

from gpmotion.core.arrays import Array
from gpmotion.simulation.anatomy.canvas import Anatomy, Canvas, paint
from gpmotion.simulation.anatomy.torso import BONE, FAT, MARROW, MUSCLE

_RADIUS_MM, _GAP_MM, _BACK_MM = (36.0, 44.0), (4.0, 12.0), (15.0, 35.0)  # ranges, for each arm
_FAT_MM, _BONE_MM, _MARROW_MM = 7.0, 11.0, 7.0  # a thickness and two radii


def add_arms(anatomy: Anatomy, rng: np.random.Generator) -> tuple[Anatomy, Array]:
    """The subject on a wider canvas with two arms, and (*canvas.shape) the signal of their fat."""
    old = anatomy.canvas
    trunk_mm = old.axes[0][anatomy.solid.any(axis=(1, 2))]
    half_mm = -old.origin_mm - old.spacing_mm / 2
    half_mm[0] = max(half_mm[0], np.abs(trunk_mm).max() + _GAP_MM[1] + 2 * (_RADIUS_MM[1] + old.spacing_mm))
    canvas = Canvas(tuple(half_mm), old.spacing_mm)
    image, solid = widened(anatomy.image, canvas), widened(anatomy.solid, canvas)
    fat = np.zeros_like(image)
    for side, skin_mm in ((-1, trunk_mm[0]), (1, trunk_mm[-1])):
        radius_mm, gap_mm, back_mm = (rng.uniform(*each) for each in (_RADIUS_MM, _GAP_MM, _BACK_MM))
        from_axis_mm = np.hypot(canvas.x - skin_mm - side * (gap_mm + radius_mm), canvas.y - back_mm)
        layers = {radius_mm: FAT, radius_mm - _FAT_MM: MUSCLE, _BONE_MM: BONE, _MARROW_MM: MARROW}
        for within_mm, value in layers.items():
            share = canvas.soft(within_mm - from_axis_mm)
            paint(image, share, value)
            paint(fat, share, value if value == FAT else 0)
        solid |= from_axis_mm < radius_mm
    return dataclasses.replace(anatomy, canvas=canvas, image=image, solid=solid), fat


def widened(values: Array, canvas: Canvas) -> Array:
    """(*canvas.shape) a copy of a narrower canvas's values, with zeros to the left and right."""
    more = (canvas.shape[0] - len(values)) // 2
    return np.pad(values, [(more, more), (0, 0), (0, 0)])
