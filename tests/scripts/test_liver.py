"""The liver script's correction of the headers."""

import numpy as np
import SimpleITK as sitk

from gpmotion.files.tables import read_points
from scripts.accuracy.liver import prepare
from tests.support import PUBLIC_DATA, needs_public_data


@needs_public_data
def test_the_liver_descends_and_a_landmark_stays_on_its_voxel(tmp_path):
    data = PUBLIC_DATA / "liver/dataset26"
    prepare(data, "cyc_1_6", tmp_path)
    exhale_mm, inhale_mm = (
        read_points(tmp_path / f"liver-{state}.csv").positions_mm for state in ("exhale", "inhale")
    )
    _, back_mm, head_mm = np.mean(inhale_mm - exhale_mm, axis=0)
    assert head_mm < -15 < back_mm < 0
    given = sitk.ReadImage(data / "exhMaster_unmasked.force_direction.mha")
    turned = sitk.ReadImage(tmp_path / "exhale.mha")
    first_mm = np.array((data / "exhMasterLMliver.vtk").read_text().split("float")[1].split()[:3], float)
    voxel = given.TransformPhysicalPointToIndex(first_mm.tolist())
    assert turned.TransformPhysicalPointToIndex(exhale_mm[0].tolist()) == voxel
    np.testing.assert_array_equal(sitk.GetArrayFromImage(turned), sitk.GetArrayFromImage(given))
