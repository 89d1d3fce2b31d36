"""MkDocs hooks: the README as the front page, the reference from the docstrings, and formulas."""

import ast
import re
import textwrap
from pathlib import Path
from typing import Any

import latex2mathml.converter
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]
# Each page of the reference has the public names that these folders define.
PAGES = {
    "problems": ("Problems, methods and results", "problem drivers methods result run callbacks"),
    "sets": ("Sets", "sets"),
    "maps": ("Maps, objectives and divergences", "maps objectives divergences"),
    "solvers": ("Solvers", "solvers"),
    "applications": ("torchsfp.applications", "applications"),
    "radiotherapy": ("torchsfp.radiotherapy", "radiotherapy"),
}
# Of the other classes, the methods are the solvers' business.
MEMBERS = {
    "Set": ["project"],
    "Linear": ["adjoint", "sharded"],
    "Layer": ["forward"],
    "Divergence": ["project"],
    "Solver": ["init", "step"],
    "Callback": ["start", "__call__", "finish"],
    "Case": ["region", "select_beams"],
}


def public_names() -> dict[str, str]:
    """The module of each. Reading the imports spares the build a torch."""
    homes = {}
    for path in ("api.py", "applications/__init__.py", "radiotherapy/__init__.py"):
        for node in ast.parse((ROOT / "torchsfp" / path).read_text("utf-8")).body:
            if isinstance(node, ast.ImportFrom) and str(node.module).startswith("torchsfp."):
                homes |= {alias.name: str(node.module) for alias in node.names}
    return dict(sorted(homes.items(), key=lambda pair: pair[0].lower()))


def on_files(files: Files, config: Any) -> Files:
    readme = (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=readme))
    for page, (title, folders) in PAGES.items():
        entries = [
            f"::: {home}.{name}\n    options:\n      members: {MEMBERS.get(name, 'false')}"
            for name, home in public_names().items()
            if home.split(".")[1] in folders.split()
        ]
        content = "\n\n".join([f"# {title}", *entries])
        files.append(File.generated(config, f"reference/{page}.md", content=content))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """As MathML, formulas need no script from elsewhere."""

    def formula(match: re.Match[str]) -> str:
        latex = textwrap.dedent(match[1]).strip()
        return f"<div>{latex2mathml.converter.convert(latex, display='block')}</div>"

    return re.sub(r"^```math\n(.*?)^```", formula, markdown, flags=re.S | re.M)


def on_page_content(html: str, page: Any, **_: Any) -> str:
    """A docstring gives each default for `help`. The reference shows it beside the name already."""
    if not page.file.src_uri.startswith("reference/"):
        return html
    return re.sub(r"\sDefault:\s\S+\.</p>", "</p>", html)
