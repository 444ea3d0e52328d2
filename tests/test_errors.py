import pickle

import pytest
from tblib import pickling_support

from gpucc import errors

ERRORS = [kind for kind in vars(errors).values() if isinstance(kind, type)]


@pytest.mark.parametrize("kind", ERRORS)
def test_an_error_in_a_dask_task_can_reach_its_client(kind):
    pickling_support.install(error := kind("the cause"))  # as Dask does
    found = pickle.loads(pickle.dumps(error))
    assert (type(found), str(found)) == (kind, "the cause")
