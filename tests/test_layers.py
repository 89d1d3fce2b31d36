import ast
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "torchsfp"
LAYERS = [
    "__init__ inputs parameters batching files result",
    "linalg",
    "sets maps divergences objectives",
    "problem binding evaluation",
    "solvers",
    "stopping stationarity run conclusion callbacks implicit",
    "loop series level_set api",
    "applications radiotherapy",
    "cli __main__",
]
LEVELS = {name: level for level, names in enumerate(LAYERS) for name in names.split()}


def test_imports_point_one_way():
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        level = LEVELS[path.relative_to(PACKAGE).parts[0].removesuffix(".py")]
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("torchsfp."):
                assert LEVELS[node.module.split(".")[1]] <= level, f"{path}: {node.module}"
