"""Run the tutorial on RBE models, and save its pictures in docs/images."""

import contextlib
import re
import tempfile
from pathlib import Path

from torchsfp.radiotherapy.report.dvh import dvh_figure

DOCS = Path(__file__).resolve().parents[1] / "docs"

if __name__ == "__main__":
    blocks = re.findall(r"^```python\n(.*?)^```", (DOCS / "rbe.md").read_text("utf-8"), re.S | re.M)
    page: dict = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec("\n".join(blocks), page)
    page["figure"].savefig(DOCS / "images/rbe-doses.png", dpi=90)
    dvh_figure(page["robust"]).savefig(DOCS / "images/rbe-bands.png", dpi=100)
