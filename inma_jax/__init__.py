"""Integer-valued moving-average (INMA) random fields in JAX."""

import importlib as _importlib
import typing as _typing

__version__ = "0.3.0"

if _typing.TYPE_CHECKING:
    from inma_jax._api import *
else:
    # Names load on first use, so that `inma --help` does not wait for JAX.

    def __getattr__(name: str) -> object:
        if name in ("datasets", "plot"):
            return _importlib.import_module(f"inma_jax.{name}")
        if name == "__all__" or not name.startswith("_"):
            api = _importlib.import_module("inma_jax._api")
            public = {key: value for key, value in vars(api).items() if not key.startswith("_")}
            globals().update(public, __all__=sorted({*public, "datasets", "plot"}))
            if name in globals():
                return globals()[name]
        raise AttributeError(f"module 'inma_jax' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__getattr__("__all__"), "__version__"]
