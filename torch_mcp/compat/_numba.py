"""Every use of numba's core, which is less stable than `numba.extending`.

Left alone, numba optimizes each function with all that it calls and turns that into machine code,
which only a kernel's entry ever runs. Here an inner function stops at IR, so the work is done once.
With a release that has no such hooks, kernels are the same and take longer to compile.
"""

import contextlib
from typing import Any

from ._lookup import find, require


def _core(path: str) -> Any:
    return require(f"numba.core.{path}", "to compile its kernels")


cgutils = _core("cgutils")
event = _core("event")
Conversion = _core("typeconv.Conversion")
signature = _core("typing.signature")
AbstractTemplate = _core("typing.templates.AbstractTemplate")
AttributeTemplate = _core("typing.templates.AttributeTemplate")
infer_global = _core("typing.templates.infer_global")
infer_getattr = _core("typing.templates.infer_getattr")
lower_getattr_generic = _core("imputils.lower_getattr_generic")
lower_setattr_generic = _core("imputils.lower_setattr_generic")
_codegen = _core("registry.cpu_target.target_context.codegen")
_describe = _core("codegen.CPUCodegen.magic_tuple")


def target() -> tuple[str, str, str]:
    """The triple, processor and features that numba compiles for."""
    return _describe(_codegen())


def enable_caching(dispatcher: Any) -> None:
    """Before it reads its cache, numba imports every rule for compiling, which takes longer than
    the reading. Machine code needs only numba's runtime.
    """
    dispatcher.enable_caching()
    cache = getattr(dispatcher, "_cache", None)
    load, runtime = getattr(cache, "_load_overload", None), find("numba.core.runtime.rtsys")

    def load_overload(signature: Any, context: Any) -> Any:
        runtime.initialize(context)
        return load(signature, context)  # type: ignore[misc]

    if cache and load and runtime:
        cache.load_overload = load_overload


def _stopping_at_ir(library: Any, compiler: Any) -> dict[str, Any]:
    """The options that do so, from numba's two classes."""
    if library is None or compiler is None:
        return {}

    class ForLinking(library):
        def _optimize_final_module(self) -> None:
            if hasattr(self, "_final_module") and hasattr(self, "_shared_module"):
                for function in self._final_module.functions:
                    if not function.is_declaration and function.linkage.name == "external":
                        function.linkage = "linkonce_odr"
                self._shared_module = self._final_module.clone()  # what callers link
            super()._optimize_final_module()  # nothing here calls them, so this drops them all

    class InnerCompiler(compiler):
        def compile_extra(self, function: Any) -> Any:
            with contextlib.suppress(AttributeError, TypeError):
                codegen = self.state.targetctx.codegen()
                self.state.library = ForLinking(codegen, function.__qualname__)
            return super().compile_extra(function)

    return {"pipeline_class": InnerCompiler}


ENTRY_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
INNER_OPTIONS = ENTRY_OPTIONS | _stopping_at_ir(
    find("numba.core.codegen.JITCodeLibrary"), find("numba.core.compiler.Compiler")
)
