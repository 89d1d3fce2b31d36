"""Whether the optional extra is there."""

import importlib.util


class MissingExtraError(ImportError, ValueError):
    """Also a `ValueError`, so that the command reports it in one line."""


def require_pyradplan() -> None:
    if importlib.util.find_spec("pyRadPlan") is None:
        raise MissingExtraError(
            "this needs pyRadPlan, which is not installed; in torchsfp's source folder, run: "
            "pip install '.[pyradplan]' (the extra torchsfp[pyradplan] pins versions that work)"
        )
