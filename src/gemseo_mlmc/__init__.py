"""Statistics of costly simulators from a hierarchy of GEMSEO disciplines.

The public interface is the names below, :mod:`gemseo_mlmc.post` and
:mod:`gemseo_mlmc.problems`. Modules whose name starts with an underscore are private.

GEMSEO takes seconds to load and ``gemseo-mlmc status`` needs none of it, so the names
are loaded at the first use of one.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gemseo_mlmc._public import *  # noqa: F403
else:

    def __getattr__(name: str) -> Any:
        if name == "__all__" or not name.startswith("_"):
            public = import_module("gemseo_mlmc._public")
            globals().update(
                {k: getattr(public, k) for k in ("__all__", *public.__all__)}
            )
        if name not in globals():
            msg = f"module {__name__!r} has no attribute {name!r}"
            raise AttributeError(msg)
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*__getattr__("__all__"), *globals()})
