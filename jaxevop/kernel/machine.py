"""The processor, and LLVM's machine code for it."""

import contextlib
import ctypes
import functools
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from jaxevop.kernel.assembly import ARCHITECTURES
from jaxevop.kernel.program import UnsupportedError

Host = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_int32)
_Entry = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, Host)


class Processor(NamedTuple):
    """What to compile for.

    Attributes:
        triple: LLVM's name for the architecture and the operating system.
        name: Its name for the model.
        features: Its instruction sets, such as ``+avx2,-avx512f``.
        lanes: How many float32 numbers a vector holds.
        roomy: Whether it has registers enough for two vectors of campaigns at once.
        effort: LLVM's level of optimisation. Higher ones than 1 make these kernels no faster.
    """

    triple: str
    name: str
    features: str
    lanes: int
    roomy: bool = False
    effort: int = 1

    @property
    def architecture(self) -> str:
        return self.triple.split("-")[0].replace("arm64", "aarch64")


def _llvm() -> Any:
    try:
        from llvmlite import binding
    except (ImportError, OSError) as error:
        raise UnsupportedError(f"llvmlite can't be loaded here ({error})") from error
    return binding


@functools.cache
def this_processor() -> Processor:
    """With 16 lanes for AVX-512, 8 for AVX2, and 4 for SSE and NEON."""
    llvm = _llvm()
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    features = llvm.get_host_cpu_features()
    lanes = 16 if features.get("avx512vl") else 8 if features.get("avx2") else 4
    found = Processor(
        llvm.get_process_triple(), llvm.get_host_cpu_name(), features.flatten(), lanes, lanes == 16
    )
    if found.architecture not in ARCHITECTURES:
        raise UnsupportedError(f"the kernel isn't made for {found.architecture} processors")
    return found


@contextlib.contextmanager
def prepared(text: str, processor: Processor) -> Iterator[tuple[Any, Any]]:
    """The module and its target. It has its own context, so that all its memory goes afterwards."""
    llvm, target = _llvm(), _target(processor)
    with llvm.create_context() as context, llvm.parse_assembly(text, context) as module:
        module.triple = processor.triple
        module.verify()  # LLVM may crash on a malformed module
        with (
            llvm.create_pass_builder(target, llvm.create_pipeline_tuning_options(0)) as builder,
            llvm.create_new_module_pass_manager() as passes,
        ):
            passes.add_sroa_pass()  # variables into registers
            passes.run(module, builder)
        yield module, target


def object_code(text: str, processor: Processor) -> bytes:
    """The module as an object file."""
    with prepared(text, processor) as (module, target):
        return target.emit_object(module)


class MachineCode:
    """A compiled module. Its ``entry`` releases Python's lock, and lives as long as this does."""

    def __init__(self, text: str, processor: Processor) -> None:
        llvm = _llvm()
        compiled = llvm.ObjectFileRef.from_data(object_code(text, processor))
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target(processor))
        for name in re.findall(r"^declare \w+ @(\w+)", text, re.MULTILINE):
            if not llvm.address_of_symbol(name):  # LLVM would end the process
                raise UnsupportedError(f"the C library's {name} can't be found here")
        self._engine.add_object_file(compiled)
        self._engine.finalize_object()
        self.entry = _Entry(self._engine.get_function_address("kernel"))


def _target(processor: Processor) -> Any:
    target = _llvm().Target.from_triple(processor.triple)
    name, features = processor.name, processor.features
    return target.create_target_machine(name, features, opt=processor.effort, jit=True)
