"""Arrays that are read and written a window at a time: memory maps, Zarr, HDF5 and Dask arrays.

A ``Store`` is a view of one of the ``sources``. An output has a ``journal`` of its finished blocks, and
workers write ``drafts`` of it. Zarr, h5py and Dask are imported only once one of their arrays is met.
"""

from gpucc.stores.sources import check_finished, is_lazy, is_stored, store_of
from gpucc.stores.store import Store, StoreError, Window

__all__ = ["Store", "StoreError", "Window", "check_finished", "is_lazy", "is_stored", "store_of"]
