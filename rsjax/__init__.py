"""Find all the global minima of a black-box function in a box, and follow them as it changes."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rsjax._public import *  # noqa: F403
else:
    # JAX takes a second to import, which `rsjax --help` should not wait for.

    def __getattr__(name: str) -> Any:
        if name in ("__all__", "__version__") or not name.startswith("_"):
            public = importlib.import_module("rsjax._public")
            if name in ("__all__", *public.__all__):
                return globals().setdefault(name, getattr(public, name))
        raise AttributeError(f"module 'rsjax' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__getattr__("__all__")})
