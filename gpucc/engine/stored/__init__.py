"""Products of stored arrays: a loop around ``engine.multiply``, which takes each product of tiles.

Begin with ``product``. Blocks are made by ``blocks``, in the caller's thread or, through ``cluster``, as
``errands`` on workers that reach the store. ``ledger`` knows which are finished.
"""

from gpucc.engine.stored.ledger import watching
from gpucc.engine.stored.problem import StoredProblem
from gpucc.engine.stored.product import multiply_stored, plan_stored

__all__ = ["StoredProblem", "multiply_stored", "plan_stored", "watching"]
