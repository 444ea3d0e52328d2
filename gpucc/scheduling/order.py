"""In-order delivery."""

from __future__ import annotations

from typing import Generic, TypeVar

T = TypeVar("T")


class InOrder(Generic[T]):
    """Holds items back until all those numbered before them have come.

    >>> buffer = InOrder()
    >>> buffer.put(1, "b"), buffer.put(0, "a")
    ([], ['a', 'b'])
    """

    def __init__(self) -> None:
        self._next = 0
        self._held: dict[int, T] = {}

    def put(self, number: int, item: T) -> list[T]:
        """Add item ``number``, counted from 0, and return the items that can now be delivered."""
        if number < self._next or number in self._held:
            raise ValueError(f"item {number} was already put")
        self._held[number] = item
        ready = []
        while self._next in self._held:
            ready.append(self._held.pop(self._next))
            self._next += 1
        return ready
