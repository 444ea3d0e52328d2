import pytest


@pytest.fixture
def shelf(tmp_path):
    from tests.stored.arrays import Shelf  # Zarr would import CuPy before the software GPU is under it

    yield (shelf := Shelf(tmp_path))
    shelf.close()
