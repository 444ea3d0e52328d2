"""A plan as the engine carries it out: pieces, an arithmetic for each piece, and a method for each GEMM."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from gpucc.core.context import Context
from gpucc.core.operand import Block, Cut
from gpucc.core.plan import Plan, noted
from gpucc.core.problem import Problem
from gpucc.core.promise import Promise
from gpucc.core.request import Request
from gpucc.core.shapes import Shape, piece_count
from gpucc.core.stack import Window
from gpucc.devices import Array

Gemm = Callable[[Block, Block], Array]


class Arithmetic(Protocol):
    """Which GEMMs make a piece of C. It owns the loop over k."""

    @property
    def promise(self) -> Promise:
        """What each GEMM must keep."""

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type of their results."""

    @property
    def narrow(self) -> np.dtype[Any] | None:
        """The type in which tensor cores read their blocks, if they do."""

    @property
    def cuts_of_a(self) -> Sequence[Cut]:
        """The forms in which A's blocks are read."""

    def in_type(self, dtype: np.dtype[Any], narrow: np.dtype[Any] | None) -> Arithmetic: ...

    def longest(self, shape: Shape) -> Shape:
        """The largest piece, however much memory there is."""

    def gemms(self, piece: Shape) -> tuple[Shape, int]:
        """The shape and the number of a piece's GEMMs."""

    def memory(self, request: Request, piece: Shape, *, moved: bool) -> int:
        """Bytes of a piece's blocks and result. They are ``moved`` if another device multiplies them."""

    def product(self, problem: Problem, window: Window, depth: int, gemm: Gemm) -> Array:
        """A window of C in the result's type, taking so much of the inner dimension at a time."""

    def __hash__(self) -> int: ...


class Method(Protocol):
    """How one GEMM is taken. It checks its own result, and raises ``Retry`` if that will not do."""

    def memory(self, shape: Shape, promise: Promise) -> int:
        """Bytes beside the blocks and the result."""

    def describe(self) -> Plan: ...

    def prepared(self, promise: Promise, context: Context, pieces: int) -> AbstractContextManager[Any]:
        """Holds what its GEMMs need, for as long as a product lasts."""

    def gemm(self, a: Block, b: Block, promise: Promise, context: Context) -> Array: ...


class Claim(NamedTuple):
    """Working memory."""

    device: str
    nbytes: int
    capacity: int  # all that there is, of which other jobs may hold some


class Steps(NamedTuple):
    """Private. The public ``Plan`` is made from it, so what is printed is what runs."""

    shape: Shape
    piece: Shape  # the largest
    arithmetic: Arithmetic
    method: Method
    claim: Claim
    short_of_memory: bool = False  # that is why there are pieces

    @property
    def pieces(self) -> int:
        return 1 if self.piece == self.shape else piece_count(self.shape, self.piece)

    def describe(self) -> Plan:
        plan, narrow = self.method.describe(), self.arithmetic.narrow
        plan = replace(plan, memory=self.claim.nbytes, pieces=self.pieces, dtype=self.arithmetic.dtype)
        return noted(plan, f"tensor cores read the blocks as {narrow}") if narrow else plan
