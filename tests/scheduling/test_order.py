import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpucc.scheduling import InOrder


@given(st.permutations(range(8)))
def test_an_item_leaves_as_soon_as_all_before_it_have_come(numbers):
    order, delivered = InOrder(), []
    for count, number in enumerate(numbers, 1):
        delivered += order.put(number, number)
        assert delivered == list(range(min(set(range(9)) - set(numbers[:count]))))


@pytest.mark.parametrize("number", [0, 2])
def test_an_item_cannot_come_twice(number):
    order = InOrder()
    order.put(number, "first")
    with pytest.raises(ValueError, match="already"):
        order.put(number, "second")
