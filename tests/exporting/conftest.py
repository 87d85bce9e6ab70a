import pytest

from tests import analytic


@pytest.fixture(scope="package")
def files(tmp_path_factory):
    """The analytic model on an oblique, left-handed grid."""
    return analytic.write_files(tmp_path_factory.mktemp("analytic"))


@pytest.fixture(scope="package", params=analytic.DIRECTIONS)
def oriented(request, tmp_path_factory):
    """The analytic model in each orientation."""
    return analytic.write_files(tmp_path_factory.mktemp("oriented"), request.param)
