"""What the scripts that regenerate the papers' results share: options, tables and figures."""

import argparse
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import torch
from matplotlib.figure import Figure

from torchsfp.radiotherapy import Case, example_case, load_case
from torchsfp.radiotherapy.case.influence import as_device


@dataclass
class Experiment:
    """One section of a paper. Everything that it writes lands in `folder`."""

    folder: Path
    quick: bool
    case_path: Path | None
    device: torch.device | None = None

    def case(self) -> Case:
        return example_case("tg119") if self.case_path is None else load_case(self.case_path)

    def log_dir(self, name: str) -> Path:
        return self.folder / "tensorboard" / name

    def save(self, figure: Figure, name: str) -> None:
        figure.savefig(self.folder / f"{name}.png", dpi=110)

    def table(self, title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        """Print a table in Markdown, and add it to `tables.md`."""
        text = f"\n{title}\n\n{markdown_table(header, rows)}"
        print(text, flush=True)
        with (self.folder / "tables.md").open("a", encoding="utf-8") as file:
            file.write(text + "\n")


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    def line(cells: Iterable[object]) -> str:
        return (
            "| " + " | ".join(f"{c:.4g}" if isinstance(c, float) else str(c) for c in cells) + " |"
        )

    return "\n".join([line(header), "|" + "---|" * len(header), *map(line, rows)])


Sections = Sequence[Callable[[Experiment], None]]


def main(paper: str, description: str, sections: Sections, for_device: Sections = ()) -> None:
    by_name = {section.__name__: section for section in (*sections, *for_device)}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--only", nargs="+", choices=by_name, help="the sections to run")
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that it runs")
    parser.add_argument("--case", type=Path, help="a case file (default: the TG-119 example)")
    parser.add_argument("--out", type=Path, help=f"default: runs/{paper}-DATE-TIME")
    if for_device:
        parser.add_argument("--device", help="such as cuda: compare it with the CPU instead")
    args = parser.parse_args()
    try:
        device = as_device(args.device) if for_device and args.device else None
    except ValueError as error:
        parser.error(str(error))
    offered = [section.__name__ for section in (sections if device is None else for_device)]
    if others := sorted(set(args.only or ()) - set(offered)):
        parser.error(f"{others[0]} {'needs' if device is None else 'takes no'} --device")
    out = args.out or Path("runs") / f"{paper}-{time.strftime('%Y%m%d-%H%M%S')}"
    for name in args.only or offered:
        (out / name).mkdir(parents=True, exist_ok=True)
        by_name[name](Experiment(out / name, args.quick, args.case, device))
    print(f"\nFigures, tables and TensorBoard runs are in {out}")
