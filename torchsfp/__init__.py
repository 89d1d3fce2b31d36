"""Split feasibility problems in PyTorch.

Names load on first use, so that the command line can answer without importing torch.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from torchsfp.api import *  # noqa: F403
else:

    def __getattr__(name: str) -> Any:
        # Python also asks here for submodules that are not loaded yet.
        if name == "__all__" or name[0].isupper() or name in ("solve", "minimize"):
            api = importlib.import_module("torchsfp.api")
            globals().update({public: getattr(api, public) for public in ("__all__", *api.__all__)})
            if name in globals():
                return globals()[name]
        elif name in ("applications", "radiotherapy"):
            return importlib.import_module(f"torchsfp.{name}")
        raise AttributeError(f"module 'torchsfp' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*__getattr__("__all__"), *globals()})
