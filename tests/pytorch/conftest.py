import pytest

from tests.frontend.pools import wounded_engine


@pytest.fixture(autouse=True)
def seeded(seed):
    pytest.importorskip("torch").manual_seed(seed)


@pytest.fixture
def engine():
    with wounded_engine("cpu") as engine:
        yield engine
