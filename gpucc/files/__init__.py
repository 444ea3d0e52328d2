"""Matrices in files: NumPy, safetensors, Matrix Market, MATLAB, Octave, HDF5, CSV and TSV."""

from gpucc.files.contents import Contents, FileError
from gpucc.files.reading import read
from gpucc.files.writing import check_destination, replacing, write

__all__ = ["Contents", "FileError", "check_destination", "read", "replacing", "write"]
