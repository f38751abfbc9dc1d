"""Turning IR into machine code for this processor, and freeing it when nothing uses it."""

import os
import weakref
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ceo.digest import digest
from ceo.errors import InputError
from ceo.host.cache import Level, remembered
from ceo.host.locks import COMPILING
from ceo.host.object_file import undefined_symbols
from ceo.host.system_calls import system_function
from ceo.llvm.ir import CACHE_LINE, Module

# How hard LLVM tries. QUICK compiles five to ten times sooner than PLAIN, into code that runs slower.
# TIDY first turns the variables of structured code into registers; so does LIGHT, which is then as QUICK.
QUICK, PLAIN, TIDY, LIGHT = range(4)
_SHORT = 10_000  # characters of IR

_linked: "weakref.WeakValueDictionary[bytes, MachineCode]" = weakref.WeakValueDictionary()


@cache
def _llvm() -> Any:
    with COMPILING:
        import llvmlite.binding as llvm

        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
    return llvm


@cache
def _host() -> tuple[str, str]:
    llvm = _llvm()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot tell on every system, such as macOS on ARM
        features = ""
    if not features and llvm.get_process_triple().startswith(("arm64", "aarch64")):
        features = "+neon"  # which every such processor has
    return llvm.get_host_cpu_name(), features


def processor() -> tuple[str, str]:
    """The name and features of the processor to compile for. FLOWTAPE_CPU=generic asks for a plain one."""
    return ("generic", "") if os.environ.get("FLOWTAPE_CPU") == "generic" else _host()


def has_fused_multiply_add() -> bool:
    """Whether a * b + c can be had with one rounding, in one instruction."""
    return not {"+fma", "+neon"}.isdisjoint(processor()[1].split(","))


def vector_lanes() -> int:
    """How many numbers one vector holds. FLOWTAPE_LANES overrides the processor's width."""
    chosen = os.environ.get("FLOWTAPE_LANES")
    if chosen is None:
        features = processor()[1].split(",")
        if "+avx512f" in features:
            return 8
        return 4 if "+avx2" in features else 2
    if chosen not in ("1", "2", "4", "8"):
        raise InputError(f"FLOWTAPE_LANES is {chosen!r}. Set it to 1, 2, 4 or 8, or leave it unset.")
    return int(chosen)


def checks_indices() -> bool:
    """Whether routines check their indices, as they do in the tests. See `ceo.routines.index_checks`."""
    return os.environ.get("FLOWTAPE_CHECK_INDICES") == "1"


class ObjectCode(NamedTuple):
    """A compiled module that is not yet linked."""

    code: bytes
    symbols: dict[str, Any]
    objects: list[object]

    def is_portable(self) -> bool:
        """Whether another process can use it too: it must not hold the address of a Python object."""
        return not self.objects


def _machine(level: int, chip: tuple[str, str]) -> Any:
    name, features = chip
    return (
        _llvm()
        .Target.from_triple(_llvm().get_process_triple())
        .create_target_machine(name, features, QUICK if level == LIGHT else level, jit=True)
    )


_emitting_machine = cache(_machine)  # its first use takes longer than a small kernel does


@cache
def _compiler() -> str:
    return f"{_llvm().llvm_version_info} {_llvm().get_process_triple()}"


def target() -> str:
    """All about this machine and its settings that decides the code."""
    return f"{_compiler()} {processor()} {vector_lanes()} {checks_indices()}"


def _attributes(triple: str) -> str:
    # A large frame touches each page of the stack in turn. On Windows LLVM would take this value for the
    # name of a function, and without it calls the system's `__chkstk`.
    probe = "" if "windows" in triple else '"probe-stack"="inline-asm"'
    width = '"min-legal-vector-width"="512"'  # or LLVM splits 512-bit vectors
    return f"attributes #0 = {{ nounwind {width} {probe} }}"


def _emit(text: str, level: int, machine: Any) -> bytes:
    llvm, text = _llvm(), f"{text}\n{_attributes(machine.triple)}"
    # Its own context, since one never forgets a constant.
    with llvm.create_context() as context, llvm.parse_assembly(text, context) as module:
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        if level in (TIDY, LIGHT):
            module.verify()
            _tidy(llvm, module, machine)
        return bytes(machine.emit_object(module))


def emit(text: str, level: int, chip: tuple[str, str]) -> bytes:
    """The object file of some IR, for a `processor`."""
    return _emit(text, level, _emitting_machine(level, chip))


def compile_module(module: Module, level: int) -> ObjectCode:
    """Compile a module, unless an identical one has been compiled of late."""
    text = str(module)
    # Short code compiles at once, and the address of a Python object holds in one process only.
    kept = Level.BOTH if len(text) > _SHORT and not module.objects else Level.MEMORY
    recipe = f"code {target()} {level} {digest(text)}"
    with COMPILING:
        code = remembered(recipe, lambda: emit(text, level, processor()), kept)
    return ObjectCode(code, module.symbols, module.objects)


def _on_cache_line(array: np.ndarray) -> np.ndarray:
    copy = np.empty(array.nbytes + CACHE_LINE, np.uint8)
    copy = copy[-copy.ctypes.data % CACHE_LINE :][: array.nbytes]
    copy[:] = np.ascontiguousarray(array).view(np.uint8).ravel()
    return copy


class MachineCode:
    """Code that is linked and ready to run. Its memory is freed with this object."""

    def __init__(self, compiled: ObjectCode) -> None:
        llvm, symbols = _llvm(), compiled.symbols
        further = undefined_symbols(compiled.code) - set(symbols)
        addresses: dict[str, Any] = {name: system_function(name) for name in further}
        self._kept: list[object] = [compiled.objects]
        for name, each in symbols.items():
            owner = each() if callable(each) else _on_cache_line(each)
            addresses[name] = getattr(owner, "address", owner) if callable(each) else owner.ctypes.data
            self._kept.append(owner)
        with COMPILING:
            for name, address in addresses.items():
                llvm.add_symbol(name, address)
            context = llvm.create_context()
            self._engine = llvm.create_mcjit_compiler(
                llvm.parse_assembly("", context), _machine(QUICK, processor())
            )
            self._engine.add_object_file(llvm.ObjectFileRef.from_data(compiled.code))
            self._engine.finalize_object()
        weakref.finalize(self, _free, self._engine, context).atexit = False

    def address(self, name: str) -> int:
        """Where a function starts."""
        return int(self._engine.get_function_address(name))


def link(compiled: ObjectCode) -> MachineCode:
    """The code ready to run. Equal code is linked once, so an address holds while any of its users lives."""
    with COMPILING:
        linked = _linked.get(compiled.code)
    linked = linked or MachineCode(compiled)  # which may compile routines, under a lock of their own
    with COMPILING:
        return _linked.setdefault(compiled.code, linked)


def _tidy(llvm: Any, module: Any, machine: Any) -> None:
    """The few passes that structured code needs: variables into registers, and small routines inlined."""
    builder = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=1))
    passes = llvm.create_new_module_pass_manager()
    passes.add_always_inliner_pass()
    passes.add_sroa_pass()
    passes.add_simplify_cfg_pass()
    passes.add_loop_rotate_pass()
    passes.add_simplify_cfg_pass()
    passes.add_global_dead_code_eliminate_pass()
    passes.run(module, builder)


def _free(engine: Any, context: Any) -> None:
    engine.close()  # before the context that its module lives in
    context.close()
