"""Runs tasks on the workers. It knows no code and no matrix. Begin with ``group``.

A caller's thread holds a ``TaskGroup``. The ``coordinator`` owns the scheduler and the tasks' ``state``, on
the threads of ``control``. They meet only through queues.
"""
