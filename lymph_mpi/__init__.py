"""p-adaptive discontinuous Galerkin simulation on polygons and polyhedra, with MPI and PETSc.

The names in `__all__` are the public interface. Everything in the subpackages is internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

from lymph_mpi.parallel.launch import limit_threads

limit_threads()
__version__ = "3.0.0"

if TYPE_CHECKING:
    from lymph_mpi.api import *  # noqa: F403


def __getattr__(name: str) -> Any:
    # On first use, so that the command line imports only what its command needs.
    if name.startswith("_") and name != "__all__":
        raise AttributeError(name)
    api = importlib.import_module("lymph_mpi.api")
    if name != "__all__" and name not in api.__all__:
        raise AttributeError(f"lymph_mpi has no '{name}'")
    return getattr(api, name)


def __dir__() -> list[str]:
    return [*__getattr__("__all__"), "__version__"]
