"""A way through numba's compiler that optimises each function and emits its machine code once.

Left to itself, numba does both for every helper, with a copy of all that the helper calls, so a
leaf is compiled again at each level above it. Here a helper stops at LLVM's intermediate code. An
entry point links all the helpers under it, and only that module is optimised and emitted.

Only functions that name this pipeline take it. No part of numba is patched.
"""

from typing import Any

from llvmlite import binding
from numba.core import codegen, compiler, compiler_machinery, typed_passes, untyped_passes

from .lowering import Lower, remembering

# numba optimises in two rounds, a cheap one and a full one. The cheap one adds an eighth to the
# time to compile. It speeds up the dense loops of these packages by 5% to 10%, and no others.
_TWO_ROUNDS = "torchlag.ops.linalg.", "torchlag.solvers.exact.system", "torchlag.ops.softmax."


class _Library(codegen.JITCodeLibrary):
    """A function's intermediate code, and the libraries of those that it calls."""

    _final_module: Any

    def add_llvm_module(self, module: Any) -> None:
        self._final_module.link_in(module)

    def link_callees(self, module: Any) -> None:
        """Add to a module everything that this function calls, at any depth, once."""
        found = list(dict.fromkeys(self._linking_libraries))
        for library in found:
            if isinstance(library, _Library):
                module.link_in(library._final_module, preserve=True)
                found += dict.fromkeys(x for x in library._linking_libraries if x not in found)
        # LLVM takes from numba's own libraries only what is called by then, so they come last.
        for library in found:
            if not isinstance(library, _Library):
                module.link_in(library._get_module_for_linking(), preserve=True)


class _HelperLibrary(_Library):
    def finalize(self) -> None:
        self._finalized = True

    def _get_module_for_linking(self) -> Any:
        """For a caller that numba compiles in its own way, as tests and benchmarks have."""
        module = self._final_module.clone()
        self.link_callees(module)
        for function in module.functions:
            if not function.is_declaration and function.linkage == binding.Linkage.external:
                function.linkage = binding.Linkage.linkonce_odr
        return module


class _EntryLibrary(_Library):
    has_two_rounds = False

    def finalize(self) -> None:
        module = self._final_module
        exported = {function.name for function in module.functions if not function.is_declaration}
        self.link_callees(module)
        for function in module.functions:
            if not function.is_declaration and function.name not in exported:
                function.linkage = binding.Linkage.private  # no symbol, for other code to bind to
        if self.has_two_rounds:
            manager, builder = self._codegen._module_pass_manager(
                opt=1, loop_vectorize=False, cost="cheap"
            )
            manager.run(module, builder)
        manager, builder = self._codegen._module_pass_manager()
        manager.run(module, builder)
        self._finalize_final_module()


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):
    _name, lowering_class = "torchlag_lowering", Lower

    def run_pass(self, state: Any) -> Any:
        is_helper = state.flags.no_compile = state.flags.no_cpython_wrapper
        kind = _HelperLibrary if is_helper else _EntryLibrary
        state.library = kind(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.has_two_rounds = state.func_id.func.__module__.startswith(_TWO_ROUNDS)
        state.library.enable_object_caching()
        super().run_pass(state)
        # Later callers need none of these, and the garbage collector would scan them for ever.
        state.cr.fndesc.typemap = state.cr.fndesc.calltypes = None
        state.cr, state.metadata = state.cr._replace(call_helper=None), {}
        return True


# Kernels have no closures, array expressions or reference counts, so they need only these.
_PASSES = (
    untyped_passes.TranslateByteCode,
    untyped_passes.FixupArgs,
    untyped_passes.IRProcessing,
    untyped_passes.RewriteSemanticConstants,
    untyped_passes.DeadBranchPrune,
    untyped_passes.GenericRewrites,
    untyped_passes.ReconstructSSA,
    typed_passes.NopythonTypeInference,
    typed_passes.PreLowerStripPhis,
    _Lowering,
    typed_passes.NoPythonBackend,
)


class Pipeline(compiler.CompilerBase):
    """Give this to a dispatcher as its ``pipeline_class``."""

    def define_pipelines(self) -> Any:
        self.state.typingctx = remembering(self.state.typingctx)
        manager = compiler_machinery.PassManager("torchlag")
        for stage in _PASSES:
            manager.add_pass(stage)
        manager.finalize()
        return [manager]
