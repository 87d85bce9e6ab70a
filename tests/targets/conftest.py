import pytest

from gpmotion.artifacts.model import load_model
from tests import analytic


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """The analytic model on an oblique, left-handed grid."""
    return analytic.write_files(tmp_path_factory.mktemp("analytic"))


@pytest.fixture(scope="module")
def model(files):
    return load_model(files.model)
