"""Compiling a chain with the optimiser on, even where the process has turned it off."""

import functools
import os
from collections.abc import Callable
from typing import Any

from inma_jax._core.compilation import jit

_UNDOING = {
    "--xla_backend_optimization_level=0": ("xla_backend_optimization_level", 2),
    "--xla_cpu_use_fusion_emitters=false": ("xla_cpu_use_fusion_emitters", True),
}


@functools.cache
def optimised(function: Callable[..., Any], *static: int) -> Callable[..., Any]:
    """`function` for use outside any trace.

    Those flags suit programs that take longer to compile than to run. They make a chain twenty
    times slower.
    """
    flags = os.environ.get("XLA_FLAGS", "").split()
    options = dict(option for flag, option in _UNDOING.items() if flag in flags)
    return jit(function, static_argnums=static, compiler_options=options) if options else function
