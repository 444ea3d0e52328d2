"""Matrices whose stripes stay on the workers. Begin with ``method``.

A ``source`` reads and encodes stripes. Its ``placement`` keeps the workers' ``holdings`` suited to the pool,
on the thread of the ``placer``. A ``product`` makes ``attempts`` until enough tasks are done, has their
results put together (``assembly``), and holds them to the engine's promises (``checks``).
"""
