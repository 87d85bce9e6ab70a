import pytest

from gpmotion.core.config.load import load_config
from gpmotion.core.errors import InputError


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8"):
        (tmp_path / "c.toml").write_bytes(text.encode(encoding))
        return load_config(tmp_path / "c.toml")

    return load


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_file_changes_only_its_own_keys_of_the_base(load, encoding):
    config = load(
        'base = "paper"\r\n[bins]\r\ncount = 12\r\n[scan]\r\ngroup = "größe"\r\nmatrix = 64', encoding
    )
    paper = load_config("paper")
    assert (config.bins.count, config.scan.group, config.scan.matrix) == (12, "größe", (64, 64, 64))
    assert (config.bins.surrogates, config.gate) == (paper.bins.surrogates, paper.gate)
    assert load("") == load_config("default") != paper


def test_a_trajectory_path_is_relative_to_the_file(load, tmp_path):
    assert load("[scan]\ntrajectory = 'k/traj.cfl'").scan.trajectory == str(tmp_path / "k" / "traj.cfl")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[recon]\nregularization = 0.1", r"unknown key 'regularization'.*regularisation in \[recon\]"),
        ("[recon]\nalpha = 0.9", r"alpha in \[gate\]"),
        ("[scan]\nTR = 4.8", r"tr_ms in \[scan\]"),
        ("tolerance_mm = 1", r"tolerance_mm in \[gate\]"),
        ("[bins]\nbase = 'paper'", "base above the first table"),
        ("[Bin]\ncount = 5", r"Did you mean \[bins\]"),
        ("[bins]\nzzz = 5", r"keys of \[bins\] are count"),
        ("base = ['paper']", "base is"),
        ("[bins]\ncount = 2", "bins.count is 2 but should be greater"),
        ("[scan]\nfov_mm = [300, 300]", "scan.fov_mm has too few values"),
        ("[scan]\ntr_ms = nan", "scan.tr_ms"),
        ("[scan]\norientation = 'sideways'", "should be transverse, coronal, sagittal"),
        ("[scan]\ntrajectory = 'phyllotaxis'\nspokes_per_triplet = 28", "has no triplets"),
        ("[scan]\ntrajectory = 'golden_means'", "Did you mean 'golden-means'"),
        ("[scan]\ntr_ms = 4,8", "line 2.*decimal point"),
        ('[scan]\ntrajectory = "C:\\data\\k.cfl"', "single quotes"),
        ("My settings\n[bins]", "line 1.*start any other line with #"),
    ],
)
def test_mistakes_are_explained(load, text, message):
    with pytest.raises(InputError, match=rf"c\.toml: .*{message}"):
        load(text)


def test_a_missing_file():
    with pytest.raises(InputError, match="default, paper or a TOML file"):
        load_config("papers")
