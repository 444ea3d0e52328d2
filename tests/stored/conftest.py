import pytest

from tests.stored.arrays import Shelf


@pytest.fixture
def shelf(tmp_path):
    yield (shelf := Shelf(tmp_path))
    shelf.close()
