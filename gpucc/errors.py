"""The errors that gpucc raises itself. Bad shapes and dtypes raise what NumPy raises."""


class GpuccError(Exception):
    """Base of gpucc's own errors."""


class SettingError(GpuccError, ValueError):
    """An argument is out of range, or does not fit the others."""


class AccuracyError(GpuccError, ArithmeticError):
    """A product cannot be delivered within the promised error."""


class WorkersLostError(GpuccError):
    """No worker is left to finish a job."""


class JobTimeoutError(GpuccError, TimeoutError):
    """A job outlasted the engine's ``timeout``."""


class CapacityError(GpuccError, MemoryError):
    """A job does not fit in memory however it is tiled, or a resident matrix not on the workers."""

    def __new__(cls, *arguments: object) -> "CapacityError":
        """Dask unpickles errors through this, and Python refuses ``MemoryError``'s own for such a class."""
        return Exception.__new__(cls, *arguments)


class DeviceError(GpuccError):
    """A device is missing or failed its self-check."""
