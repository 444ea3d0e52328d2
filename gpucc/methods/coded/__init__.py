"""A GEMM as the tasks of a code. The ``planner`` chooses the code, and a ``product`` carries it out.

Each worker's thread encodes what its next task lacks (``encoder``), so encoding overlaps the products.
"""
