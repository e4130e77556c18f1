"""Numba's passes, less those that our functions do not need.

Most of the saving is in finding where each variable dies, which Numba does eight times for a function.
A function that counts no references never needs to know.
"""

from inspect import isgeneratorfunction
from types import CodeType
from typing import Any

from numba.core import compiler, ir_utils, ssa, typed_passes, untyped_passes
from numba.core.compiler_machinery import PassManager, register_pass

# These serve closures, `with`, literal types, inlining on request, and inspection.
UNUSED = {
    "AnnotateTypes",
    "DumpParforDiagnostics",
    "FindLiterallyCalls",
    "IRProcessing",
    "InlineClosureLikes",
    "InlineInlinables",
    "LiteralPropagationSubPipelinePass",
    "LiteralUnroll",
    "MakeFunctionToJitFunction",
    "WithLifting",
}
# These fuse expressions of arrays, and release each array after its last use.
FOR_NEW_ARRAYS = {"NopythonRewrites", "IRLegalization"}


@register_pass(mutates_CFG=True, analysis_only=False)
class _SingleAssignment(untyped_passes.ReconstructSSA):
    _name = f"{__name__}.single_assignment"

    def run_pass(self, state: Any) -> bool:
        state.func_ir = ssa.reconstruct_ssa(state.func_ir)
        state.func_ir._definitions = ir_utils.build_definitions(state.func_ir.blocks)
        return True


@register_pass(mutates_CFG=False, analysis_only=False)
class _StripPhis(typed_passes.PreLowerStripPhis):
    _name = f"{__name__}.strip_phis"

    def run_pass(self, state: Any) -> bool:
        state.func_ir = self._strip_phi_nodes(state.func_ir)
        state.func_ir._definitions = ir_utils.build_definitions(state.func_ir.blocks)
        return True


LIGHTER = {untyped_passes.ReconstructSSA: _SingleAssignment, typed_passes.PreLowerStripPhis: _StripPhis}


class _Unobserved(PassManager):
    """Numba's own manager spells out every argument's type before each pass, for any listener."""

    def _runPass(self, index: int, step: Any, state: Any) -> None:
        step.analysis = self._analysis
        step.run_pass(state)


class FewerPasses(compiler.Compiler):
    def define_pipelines(self) -> list[PassManager]:
        (usual,) = super().define_pipelines()
        if not _is_plain(self.state.func_id.func):
            return [usual]
        skipped = UNUSED if self.state.flags.nrt else UNUSED | FOR_NEW_ARRAYS
        manager = _Unobserved(usual.pipeline_name)
        for step, description in usual.passes:
            if step.__name__ not in skipped:
                manager.add_pass(LIGHTER.get(step, step), description)
        manager.finalize()
        return [manager]


def _is_plain(function: Any) -> bool:
    code = function.__code__
    has_closure = any(isinstance(constant, CodeType) for constant in code.co_consts)
    has_with = bool(code.co_exceptiontable)
    asks_for_literals = any(name.startswith("literal") for name in code.co_names)
    return not (has_closure or has_with or asks_for_literals or isgeneratorfunction(function))
