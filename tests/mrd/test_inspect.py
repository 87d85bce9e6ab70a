import json

import pytest
from gpmotion.cli.inspect import command

from gpmotion.stages.inspect import inspect
from tests.mrd.scans import scan, write
from tests.support import PUBLIC_DATA, needs_public_data, run


def test_a_scan_that_switches(fresh):
    done = run("inspect", write(fresh(), scan(31 * 6 + 60, switch_at=31 * 6)), "--json")
    facts = json.loads(done.stdout)
    assert (facts["readouts"]["navigator"], facts["readouts"]["imaging"], facts["n_dynamics"]) == (
        78,
        168,
        26,
    )
    assert facts["rates_hz"] == pytest.approx([1 / (31 * 4.8e-3), 1 / (3 * 4.8e-3)])
    assert facts["duration_s"] == pytest.approx(246 * 4.8e-3)
    assert (facts["geometry"]["centre_mm"], facts["trajectory_unit"]) == ([5, -10, 20], "cycles/fov")
    assert (facts["can_train"], facts["can_infer"]) == (False, True)
    assert "too few breaths" in facts["why_not_train"]
    assert "ller" not in done.stdout  # the patient's name


def test_a_scan_without_trajectory_and_its_configuration(fresh, long_readouts):
    (config := fresh(".toml")).write_text('[scan]\ntrajectory = "golden-means"\nspokes_per_triplet = 28')
    facts = inspect(write(fresh(), [each.but(k=None) for each in long_readouts]), config=config)
    assert (facts["readouts"]["navigator"], facts["readouts"]["imaging"]) == (90, 840)
    facts = inspect(write(fresh(), [each.but(k=None) for each in scan(between=0)]), config=config)
    assert (facts["can_train"], facts["can_infer"]) == (False, True)


def test_a_subjects_files(tiny, tmp_path, capsys):
    from gpmotion import evaluate

    evaluate(tiny.model, tiny.gated, tmp_path / "evaluation.h5", truth=tiny.test_truth)
    assert [inspect(path)["can_train"] for path in (tiny.scan, tiny.test_scan)] == [True, False]
    kinds = {
        "model": tiny.model,
        "motion": tiny.gated,
        "truth": tiny.truth,
        "evaluation": tmp_path / "evaluation.h5",
    }
    for kind, path in kinds.items():
        command(path, as_json=True)
        assert json.loads(capsys.readouterr().out)["kind"] == kind
        command(path)
        assert capsys.readouterr().out.split()[:2] == ["kind", kind]
    motion = inspect(tiny.motion)
    assert (motion["gated"], motion["inputs"]["model"]) == (False, inspect(tiny.model)["identity"])


@needs_public_data
@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("demo_dixon.h5", "no 3D matrix"),
        ("Koma_signal.mrd", "2D"),
        ("acqDataBrainSim100.h5", "Cartesian"),
        ("signals_spiralout_clean_slc30.h5", "2D"),
        ("gre_b0mapping_4e1a6.h5", "no readouts with samples"),
        ("b0mapping.h5", "images but no readouts"),
    ],
)
def test_other_peoples_files(name, reason, capsys):
    command(PUBLIC_DATA / "ismrmrd" / name)
    *_, train, infer = capsys.readouterr().out.splitlines()
    assert train.startswith("can train") and reason in train
    assert infer.startswith("can infer") and reason in infer
