"""Real modules, compiled for other platforms, may take from outside only what can be found there."""

import ctypes
import inspect
import sys

import llvmlite.binding as llvm
import numpy as np
import pytest

import ceo
from adjoint import Model
from adjoint.dynamics.march import march
from adjoint.native import loop_solver, sweeps
from blocks import Flowsheet, block
from blocks.thermo.phase_split.warm import flash
from ceo.bytecode import virtual_machine
from ceo.bytecode.plan import Plan, in_order
from ceo.host.object_file import undefined_symbols
from ceo.host.system_calls import system_function
from ceo.kernels.kernel_writer import write_kernel
from ceo.llvm import ir, jit
from ceo.recording.recorder import record
from ceo.routines import decompositions
from ceo.routines.compiler import module_of
from ceo.tape import operations as ops

# Of the C standard of 1999, and so in every library that `system_function` looks in.
STANDARD_C = """
acos acosh asin asinh atan atan2 atanh cbrt cos cosh erf erfc exp expm1 floor fma log log10 log1p pow sin sinh
sqrt tan tanh memcpy memmove memset
"""
# For each triple: a plain processor, a recent one, and what LLVM may call there beyond the standard.
PLATFORMS = {
    "x86_64-pc-windows-msvc-elf": ("x86-64", "skylake-avx512", "__chkstk"),
    "x86_64-unknown-linux-gnu": ("x86-64", "skylake-avx512", "sincos exp10"),
    "aarch64-unknown-linux-gnu": ("generic", "neoverse-n1", "sincos exp10"),
    "arm64-apple-darwin": ("generic", "apple-m1", "__sincos_stret __exp10 bzero memset_pattern16"),
}
ROUTINES = [
    virtual_machine.interpret,
    virtual_machine.chains,
    virtual_machine.algorithm_step,
    decompositions.inverse_of,
    decompositions.triangulation,
    decompositions.eigensystem,
    sweeps.evaluate,
    loop_solver.solve_loop,
    march,
    flash,
]


def every_operation(x):
    apart = (ops.INPUT, ops.CONSTANT, ops.DOT, ops.CHAIN)
    rows = [row for row in ops.OPERATIONS.values() if row not in apart]
    counts = {"where": 3, "less": 2, "less_equal": 2, "equal": 2, "and": 2, "or": 2}
    results = [ops.DOT(*x), ops.CHAIN(*x), 10.0 ** x[0]]
    for row in rows:
        count = len(inspect.signature(row.partials).parameters) - 1 if row.partials else 1
        results.append(row(*x[: counts.get(row.name, count)]))
    return ceo.array(results)


def large_frame(x):
    return (x * x[0] / (x * x[0]).sum()).max()


def array_kernels():
    """The modules that a plant with long arrays compiles, for its value and its gradient."""

    @block
    def cells(x):
        y = np.exp(x[1:]) * np.sin(x[:-1]) ** x[0] + np.concatenate([x[:5000], np.zeros(4999)])
        return {"y": np.cumsum(y[::2]).max() + np.floor(y) @ np.log(y)}

    def compile_module(module, level):
        found[f"arrays {len(found)}"] = module, level
        return jit.compile_module(module, level)

    fs, found = Flowsheet(), {}
    fs.minimize(fs.add("cells", cells, x=fs.decision("x", np.ones(10_000))).y)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("FLOWTAPE_CACHE", "off")
        patch.setattr("ceo.kernels.kernel.compile_module", compile_module)
        Model(fs).value_and_gradient(np.ones(10_000))
    assert any("llvm.memset" in str(module) for module, _ in found.values())
    return found


def kernel(function, size, lanes):
    tape, module = record(function, [(size,)])[0], ir.Module()
    plan = in_order(tape)
    write_kernel(module, tape, Plan(plan.reads, plan.writes, plan.row_length, lanes))
    return module


@pytest.fixture(scope="module")
def modules():
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    found = {routine.__name__: (module_of(routine, 1), jit.TIDY) for routine in ROUTINES}
    return found | {
        "operations": (kernel(every_operation, 4, 1), jit.PLAIN),
        "operations in lanes": (kernel(every_operation, 4, 4), jit.QUICK),
        "large frame": (kernel(large_frame, 80, 8), jit.QUICK),
        **array_kernels(),
    }


def needs(module, level, triple, processor):
    """What the code takes from outside, besides that of which the module gives the address."""
    machine = llvm.Target.from_triple(triple).create_target_machine(processor, "", level, jit=True)
    return undefined_symbols(jit._emit(str(module), level, machine)) - set(module.symbols)


def unknown(names, triple):
    ours = {name for name in names if name.startswith("Py") and hasattr(ctypes.pythonapi, name)}
    return names - ours - {*STANDARD_C.split(), *PLATFORMS[triple][2].split()}


@pytest.mark.parametrize("triple", PLATFORMS)
@pytest.mark.slow
def test_code_needs_only_what_the_platform_has(modules, triple):
    plain, recent, _ = PLATFORMS[triple]
    found = {name: needs(*module, triple, plain) for name, module in modules.items()}
    found["recent"] = needs(*modules["operations in lanes"], triple, recent)
    assert [(name, symbol) for name in found for symbol in unknown(found[name], triple)] == []
    assert {"exp", "erfc", "pow"} < found["operations"] and "PyMem_RawMalloc" in found["interpret"]
    assert ("__chkstk" in found["large frame"]) == ("windows" in triple)


def test_a_probe_that_windows_takes_for_a_function_is_found(modules, monkeypatch):
    triple, elsewhere = "x86_64-pc-windows-msvc-elf", jit._attributes("linux")
    monkeypatch.setattr(jit, "_attributes", lambda triple: elsewhere)
    assert unknown(needs(*modules["large frame"], triple, "x86-64"), triple) == {"inline-asm"}


def test_this_system_has_all_that_its_code_may_need():
    system = {"win32": "windows", "darwin": "darwin"}.get(sys.platform, "linux")
    further = next(names for triple, (*_, names) in PLATFORMS.items() if system in triple)
    assert all(system_function(name) for name in [*STANDARD_C.split(), *further.split()])


def calling(name):
    module = ir.Module()
    code = ir.Code(module, "caller", ir.FLOAT, [ir.FLOAT])
    code.lines.append(f"ret {code.call(ir.FLOAT, name, *code.parameters)}")
    code.finish()
    return jit.MachineCode(jit.compile_module(module, jit.QUICK))


def test_a_missing_function_is_an_error_and_not_a_jump_to_0():
    with pytest.raises(ceo.Error, match="calls 'no_such_function'"):
        calling("no_such_function")


def test_llvm_does_not_choose_the_c_library():
    llvm.add_symbol("cbrt", system_function("sqrt"))
    code = calling("cbrt")
    assert ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double)(code.address("caller"))(64) == pytest.approx(4)
    if sys.platform == "win32":
        assert system_function("exp") == ctypes.cast(ctypes.CDLL("ucrtbase").exp, ctypes.c_void_p).value


def cannot_tell():
    raise RuntimeError("failed to get host cpu features.")


@pytest.mark.parametrize("features", [cannot_tell, llvm.targets.FeatureMap])
@pytest.mark.parametrize(
    ("triple", "expected"), [("arm64-apple-darwin", "+neon"), ("x86_64-apple-darwin", "")]
)
def test_a_processor_whose_features_llvm_cannot_tell(monkeypatch, features, triple, expected):
    monkeypatch.setattr(llvm, "get_host_cpu_features", features)
    monkeypatch.setattr(llvm, "get_process_triple", lambda: triple)
    assert jit._host.__wrapped__()[1] == expected
