import pytest

from test.mapping.scenes import BLOCK, LAP, round_the_block, visit
from test.support import film, need


@pytest.fixture(scope="session")
def block_map(tmp_path_factory):
    """Of one lap, in metres. No test may change it."""
    need("gtsam")
    path = tmp_path_factory.mktemp("maps") / "block.map"
    visit(film(round_the_block(range(LAP + 10)), "rgbd", scene=BLOCK), save=path)
    return path
