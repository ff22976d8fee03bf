"""Turn the text of a kernel into machine code for this processor. Nothing is kept on disk."""

import ctypes
import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from lymph_mpi.compiled.code import Code, Parameter

_SIGNATURE = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, ctypes.c_int64, ctypes.c_int64)
_KEPT = 256  # kernels; a script may run thousands of cases


@dataclass(frozen=True)
class Kernel:
    """`engine` owns the machine code. Only `calls.py` may touch `function` and `address`."""

    parameters: Mapping[str, Parameter]
    function: Callable[[int, int, int], int]
    address: int
    engine: object

    def with_rows(self, name: str, rows: int) -> "Kernel":
        """For a kernel whose indices tell it how many rows of that parameter to use."""
        return replace(self, parameters={**self.parameters, name: self.parameters[name]._replace(rows=rows)})


@dataclass(frozen=True)
class Machine:
    """This processor, used with vectors of `width` doubles. Any power of two works, and its own width is fastest."""

    width: int

    def kernel(self, write: Callable[..., None], *shape: Any) -> Kernel:
        """What `write(code, *shape)` writes. It is compiled once in a process."""
        return _written(self, write, shape)

    def compile(self, code: Code) -> Kernel:
        engine = _engine(code.text())
        address = engine.get_function_address("kernel")
        return Kernel(code.parameters, _SIGNATURE(address), address, engine)


@functools.lru_cache(_KEPT)
def _written(machine: Machine, write: Callable[..., None], shape: tuple[Any, ...]) -> Kernel:
    code = Code(machine.width)
    write(code, *shape)
    return machine.compile(code)


@functools.cache
def _llvm() -> Any:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm


@functools.cache
def _features() -> str:
    try:
        return _llvm().get_host_cpu_features().flatten()
    except RuntimeError:
        return ""  # the processor's name then implies them


@functools.lru_cache(_KEPT)
def _engine(text: str) -> Any:
    llvm = _llvm()
    target = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        cpu=llvm.get_host_cpu_name(), features=_features(), opt=2, jit=True
    )
    module = llvm.parse_assembly(text)
    # The kernels are vectorised and free of repeats as written, so one pass, which makes registers, is enough.
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.run(module, llvm.create_pass_builder(target, llvm.create_pipeline_tuning_options(speed_level=1)))
    engine = llvm.create_mcjit_compiler(module, target)
    engine.finalize_object()
    return engine


def _raise_the_flag(code: Code) -> None:
    code.raise_flag(code.first < code.stop)


def this_machine() -> Machine:
    """Raises whatever keeps it from compiling and running code, such as a missing llvmlite."""
    features = _features().split(",")
    machine = Machine(8 if "+avx512f" in features else 4 if "+avx" in features else 2)
    _llvm().check_jit_execution()
    if machine.kernel(_raise_the_flag).function(0, 0, 1) != 1:
        raise RuntimeError("a compiled kernel gives a wrong answer")
    return machine


def description() -> str:
    import llvmlite

    return f"llvmlite {llvmlite.__version__}, {_llvm().get_host_cpu_name()}, {this_machine().width} doubles a vector"
