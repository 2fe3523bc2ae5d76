"""The compiler's back end: LLVM optimises a module, makes machine code for this processor, and loads it.

`BAYESID_CPU` names another processor to compile for, such as "x86-64". Ranks on machines that differ then run the
same code, and so round alike.
"""

import functools
import os
from typing import Any

from llvmlite import binding

CPU = os.environ.get("BAYESID_CPU") or binding.get_host_cpu_name()
FEATURES = "" if os.environ.get("BAYESID_CPU") else binding.get_host_cpu_features().flatten()
TARGET = f"{binding.get_process_triple()} {CPU} {FEATURES} {binding.llvm_version_info}"


def _new_machine() -> Any:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    target = binding.Target.from_triple(binding.get_process_triple())
    # Code is loaded anywhere in the address space, so it needs the large code model that is the JIT's default.
    relocation = "static" if target.name.startswith("x86") else "pic" if "ppc" in target.name else "default"
    return target.create_target_machine(CPU, FEATURES, 2, relocation, "jitdefault", jit=True)


_machine = functools.cache(_new_machine)


@functools.cache
def _engine() -> Any:
    return binding.create_mcjit_compiler(binding.parse_assembly(""), _new_machine())


def optimised(text: str) -> Any:
    """A module's IR, parsed, checked and optimised."""
    machine, module = _machine(), binding.parse_assembly(text, binding.create_context())
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    tuning = binding.create_pipeline_tuning_options(speed_level=2)
    tuning.slp_vectorization = tuning.loop_vectorization = tuning.loop_interleaving = (
        False  # but where hinted
    )
    builder = binding.create_pass_builder(machine, tuning)
    builder.getModulePassManager().run(module, builder)
    return module


def object_code(text: str) -> bytes:
    """A module's IR as an object file."""
    return _machine().emit_object(optimised(text))


def load(code: bytes, name: str) -> int:
    """Load an object file for the rest of the process, and give the address of one of its functions."""
    engine = _engine()
    engine.add_object_file(binding.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine.get_function_address(name)


def name_address(name: str, address: int) -> None:
    """Let code that is loaded from now on call an address by a name. Unlike an address, a name can be cached."""
    binding.add_symbol(name, address)
