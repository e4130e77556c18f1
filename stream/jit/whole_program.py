"""Optimise a kernel together with all that it calls, once.

Numba optimises every function and makes its machine code, and then does both again inside each caller up the
chain. Here a called function stays as plain LLVM text until a kernel needs it. This rests on Numba's private
parts; see `QUICK_RELEASES`.
"""

from collections.abc import Callable, Iterator
from typing import Any

from llvmlite import binding as llvm
from numba.core import cgutils, codegen, funcdesc

from stream.jit.cache import fingerprint
from stream.jit.passes import FewerPasses

ENVIRONMENT = "_ZN08NumbaEnv"  # how the name begins of the variable that gives a function its Python objects


class _Unoptimised(codegen.JITCodeLibrary):
    """The code of one function, and the list of those that it calls."""

    _codegen: Any

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self.texts: list[str] = []
        self._reload_init = set()  # what to call before loading from the cache; older releases have none

    def add_ir_module(self, ir_module: Any) -> None:
        self.texts.append(cgutils.normalize_ir_text(str(ir_module)))

    def reachable(self, seen: set[Any]) -> Iterator[Any]:
        for library in self._linking_libraries:
            if library not in seen:
                seen.add(library)
                yield library
                if isinstance(library, _Unoptimised):
                    yield from library.reachable(seen)

    def link(self) -> set[str]:
        """Gather everything into one module. Return the names that this library itself defines."""
        module = self._final_module
        for text in self.texts:
            module.link_in(llvm.parse_assembly(text))
        own = {value.name for value in _defined(module)}
        for library in self.reachable(set()):
            self._reload_init.update(getattr(library, "_reload_init", ()))
            if isinstance(library, _Unoptimised):
                for text in library.texts:
                    module.link_in(llvm.parse_assembly(text))
            else:
                module.link_in(library._get_module_for_linking(), preserve=True)
        return own


def _defined(module: Any) -> list[Any]:
    return [value for value in (*module.functions, *module.global_variables) if not value.is_declaration]


class _Called(_Unoptimised):
    """A function that only compiled code calls. It never becomes machine code by itself."""

    environment: Any

    def finalize(self) -> None:
        self._finalized = True

    def _get_module_for_linking(self) -> Any:
        """For a caller that Numba compiles in its usual way."""
        if self._shared_module is None:
            self.link()
        return super()._get_module_for_linking()


class _Program(_Unoptimised):
    """A kernel that Python calls."""

    def __init__(self, *args: Any, counts_references: bool) -> None:
        super().__init__(*args)
        self._counts_references = counts_references

    def finalize(self) -> None:
        self._codegen._check_llvm_bugs()
        own = self.link()
        module = self._final_module
        for function in module.functions:
            # Numba finds its reference counting by name, to prune it.
            if not (function.is_declaration or function.name in own or function.name.startswith("NRT_")):
                function.linkage = "internal"
        for variable in module.global_variables:
            if variable.name.startswith(ENVIRONMENT) and variable.name not in own:
                variable.linkage = "linkonce_any"  # dropped unless it is used
        module.verify()
        if self._counts_references:
            self._optimize_functions(module)
            self._optimize_final_module()
        else:  # Numba's other two rounds serve to prune the counting
            manager, builder = self._codegen._module_pass_manager()
            manager.run(module, builder)
        for function in module.functions:
            if not (function.is_declaration or function.name in own):
                function.linkage = "internal"
        self._finalize_final_module()
        kept = {variable.name for variable in module.global_variables}
        for library in self.reachable(set()):
            if isinstance(library, _Called) and library.environment.env_name in kept:
                self._codegen.set_env(library.environment.env_name, library.environment)

    def _get_module_for_linking(self) -> Any:
        """Numba caches this beside the machine code, and reads it at each start. It needs only the names."""
        names = [f.name for f in self.get_defined_functions() if f.linkage == llvm.Linkage.external]
        return llvm.parse_assembly("\n".join(f'define void @"{name}"() {{ ret void }}' for name in names))


def _short_name(name: str, arguments: Any, *, abi_tags: Any = (), uid: Any = None) -> str:
    """Numba's own symbol spells out every field of every record, in as many as 20,000 characters."""
    return str(funcdesc.default_mangler(name, (), abi_tags=[*abi_tags, fingerprint(arguments)], uid=uid))


class KernelCompiler(FewerPasses):
    """The pipeline of a function that Python calls."""

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        context = self.state.targetctx
        context.mangler = _short_name
        self.state.library = _Program(
            context.codegen(), function.__name__, counts_references=self.state.flags.nrt
        )
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


_called: dict[Any, Any] = {}


class CalledCompiler(FewerPasses):
    """The pipeline of a function that a kernel calls."""

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        # Numba would compile it again for a caller with other options, though only this one is inherited.
        key = (function, self.state.args, self.state.flags.nrt)
        if key not in _called:
            context = self.state.targetctx
            context.mangler = _short_name
            library = self.state.library = _Called(context.codegen(), function.__qualname__)
            self.state.flags.no_compile = True
            result = super().compile_extra(function)
            library.environment = result.environment
            handle = bytearray().clear  # Numba knows a function by a built-in, which it never calls
            context.insert_user_function(handle, result.fndesc, [library])
            _called[key] = result._replace(entry_point=handle)
        return _called[key]._replace(metadata={})  # each dispatcher adds its timings
