"""Reading the arrays and fields in a pickle without importing or calling anything that it names."""

import io
import pickle
from typing import Any

import numpy as np

from ris_lightning.arrays import Array


class Inert:
    """Stands in for any class or function, and keeps what it was given."""

    name = ""
    arguments: tuple[Any, ...] = ()
    state: Any = None

    def __new__(cls, *arguments: Any, **_: Any) -> "Inert":
        made = super().__new__(cls)
        made.arguments = arguments
        return made

    def __setstate__(self, state: Any) -> None:
        self.state = state

    def __setitem__(self, key: Any, value: Any) -> None:
        """A mapping's items are not needed."""

    def extend(self, items: Any) -> None:
        """Nor are a sequence's."""


class _InertUnpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> type:
        return type("Inert", (Inert,), {"name": name})


def inert_load(data: bytes) -> Any:
    """Raises ValueError if the data is no pickle."""
    try:
        return _InertUnpickler(io.BytesIO(data)).load()
    except (pickle.UnpicklingError, EOFError, TypeError, AttributeError, LookupError) as error:
        raise ValueError(str(error)) from error


def fields_of(value: Any) -> dict[str, Any]:
    return value.state if isinstance(value, Inert) and isinstance(value.state, dict) else {}


def array_of(value: Any) -> Array | None:
    """The numbers of a pickled NumPy array or scalar, or of a plain number."""
    if not isinstance(value, Inert):
        return np.array(value, dtype=np.float64) if isinstance(value, int | float) else None
    try:
        if value.name == "_reconstruct":
            _, shape, kind, by_column, raw = value.state
        elif value.name == "_frombuffer":
            raw, kind, shape, order = value.arguments[:4]
            by_column = order == "F"
        else:
            kind, raw = value.arguments
            shape = ()
            by_column = False
        dtype = np.dtype(kind.arguments[0]).newbyteorder(kind.state[1])
        flat = np.frombuffer(raw, dtype).astype(np.float64)
        return flat.reshape(shape, order="F" if by_column else "C")
    except (ValueError, TypeError, AttributeError, LookupError):
        return None
