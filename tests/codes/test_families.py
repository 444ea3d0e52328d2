import doctest
import pickle

import numpy as np
import pytest

from gpucc import Entangled, GpuccError, MatDot, PolyDot, Polynomial, Systematic, Uncoded
from gpucc.codes import families


def test_the_docstrings_examples_run():
    failed, attempted = doctest.testmod(families)
    assert attempted
    assert not failed


def test_special_cases_equal_their_polydot():
    assert MatDot(3) == PolyDot(3, 1)
    assert {Polynomial(2), PolyDot(1, (2, 2)), PolyDot(np.int64(1), [2, 2])} == {PolyDot(1, 2)}
    assert len({Systematic(2), Uncoded(2), Polynomial(2), PolyDot(1, 2, basis="monomial")}) == 4


@pytest.mark.parametrize(
    "code", [PolyDot(2, (3, 1), basis="monomial"), MatDot(2), Polynomial(2), Entangled(2, 3), Uncoded((1, 4))]
)
def test_a_code_survives_repr_and_pickle(code):
    assert eval(repr(code)) == pickle.loads(pickle.dumps(code)) == code


@pytest.mark.parametrize("bad", [0, -1, 1.5, "2", None, True, (2, 0), (1, 2, 3), float("nan")])
def test_a_bad_block_count_is_named(bad):
    with pytest.raises(ValueError, match="t="):
        PolyDot(2, bad)
    with pytest.raises(ValueError, match="s="):
        Entangled(bad, 2)


def test_an_unknown_basis_is_named():
    with pytest.raises(ValueError, match=r"'legendre'.*chebyshev"):
        PolyDot(2, 2, basis="legendre")


def test_an_absurd_code_is_refused_at_once():
    assert Polynomial(50).threshold == 2500
    with pytest.raises(GpuccError, match=r"1,999,000,000.*4,096.*fewer blocks"):
        PolyDot(1000, 1000)
