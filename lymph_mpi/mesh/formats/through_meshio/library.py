"""Call meshio so that it neither prints, nor exits, nor waits for ever at the end of a damaged file."""

import contextlib
import io
import sys
import warnings
from collections.abc import Iterator
from types import ModuleType

import numpy as np

from lymph_mpi.errors import InputError, LymphError

# The dimensions of ordinary second-order cells that are missing from meshio's table
_MISSING = {"wedge15": 3, "pyramid13": 3, "triangle7": 2}


def is_meshio_mesh(given: object) -> bool:
    """Whoever holds one has imported meshio already."""
    return isinstance(given, getattr(sys.modules.get("meshio"), "Mesh", ()))


@contextlib.contextmanager
def quiet_meshio(failure: str, remedy: str) -> Iterator[ModuleType]:
    """Yields the module. Whatever goes wrong in it becomes one message."""
    try:
        import meshio
    except ImportError as error:
        raise InputError(f"This format needs meshio, which cannot be imported ({error}). Run scripts/setup.") from None
    dimensions = getattr(sys.modules.get("meshio._mesh"), "topological_dimension", {})
    dimensions.update(_MISSING | dimensions)
    chatter = io.StringIO()
    try:
        with contextlib.redirect_stdout(chatter), contextlib.redirect_stderr(chatter), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            # Some of its writers print numbers by `repr`, which from NumPy 2 on adds the name of their type.
            with np.printoptions(legacy="1.21"):
                yield meshio
    except LymphError:
        raise
    except ImportError as error:
        raise InputError(f"For this format, meshio needs the package {error.name}. Install it with pip.") from None
    except (Exception, SystemExit) as error:
        if isinstance(error, OSError) and error.errno:
            raise
        said = chatter.getvalue().strip().partition("\n")[0] if isinstance(error, SystemExit) else ""
        reason = " ".join((said or f"{type(error).__name__}: {error}").split())
        raise InputError(f"{failure} ({reason:.200}). {remedy}") from None


class Text(io.StringIO):
    """Several of meshio's readers skip blank lines, and take the end of the file for one more."""

    _ends = 0

    def readline(self, size: int = -1, /) -> str:  # type: ignore[override]
        line = super().readline(size)
        self._ends += not line
        if self._ends > 100:
            raise EOFError("the file ends too early")
        return line
