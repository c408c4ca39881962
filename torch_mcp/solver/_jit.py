"""How numba compiles the functions that kernels call.

Left alone, numba optimizes each function with all that it calls and turns that into machine code,
which only a kernel's entry ever runs. Here an inner function stops at IR, so the work is done once.
"""

from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _ForLinking(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if not function.is_declaration and function.linkage.name == "external":
                function.linkage = "linkonce_odr"
        self._shared_module = self._final_module.clone()  # what callers link
        super()._optimize_final_module()  # nothing here calls them, so this drops them all


class _InnerCompiler(Compiler):
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _ForLinking(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


ENTRY_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
INNER_OPTIONS = {**ENTRY_OPTIONS, "pipeline_class": _InnerCompiler}
