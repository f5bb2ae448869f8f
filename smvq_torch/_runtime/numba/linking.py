"""Spares helpers a compilation of their own.

numba optimises each function with all that it calls, and makes machine code of it. A helper only ever runs as part of
a kernel, so for a chain of helpers that work is repeated at every level, and thrown away. Skipping it takes numba's
private methods. If those have changed, helpers are compiled as usual.
"""

from typing import Any

from llvmlite import binding
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

_PRIVATE_METHODS = (
    "_optimize_final_module",
    "_finalize_final_module",
    "_get_module_for_linking",
    "_finalize_dynamic_globals",
)
_ENVIRONMENT = "_ZN08NumbaEnv"  # starts the name of a variable that numba sets for each function


class _OnlyLinked(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        """Do nothing: the kernel that links this helper optimises it."""

    def _finalize_final_module(self) -> None:
        """Keep the code for linking, and give the engine only the variables."""
        self._finalized = True
        variables = self._get_module_for_linking().global_variables
        # Dynamic globals forbid caching. Look for them in the real code now, since `super` sees only the variables.
        self._finalize_dynamic_globals()
        declarations = "\n".join(str(variable) for variable in variables if variable.name.startswith(_ENVIRONMENT))
        self._final_module = binding.parse_assembly(declarations)
        super()._finalize_final_module()


class HelperCompiler(Compiler):
    def compile_extra(self, function: Any) -> Any:
        if all(hasattr(JITCodeLibrary, name) for name in _PRIVATE_METHODS):
            self.state.library = _OnlyLinked(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)
