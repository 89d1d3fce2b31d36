"""The `torchsfp` command. It loads torch only after the arguments are known to be usable."""

import argparse
import atexit
import contextlib
import gc
import sys
import traceback
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NoReturn

from torchsfp import __version__

METHODS = ("lbfgs", "mm", "softmax", "bregman", "string-averaging", "subgradient")
DOSE_MODELS = ("wedenberg", "mcnamara", "linear-quadratic", "eqd2", "bed")
_OBJECTS_BETWEEN_COLLECTIONS = 20_000
_EXIT_STATUS = (
    "exit status: 0 all goals are met; 1 a goal is missed; 2 bad input; 3 any other failure"
)


def main(arguments: Sequence[str] | None = None) -> int:
    owns_process = arguments is None
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    args = _parser().parse_args(arguments, argparse.Namespace(arguments=arguments))
    for stream in (sys.stdout, sys.stderr):  # a structure's name may not suit the encoding
        getattr(stream, "reconfigure", dict)(errors="backslashreplace")
    try:
        with _few_collections() if owns_process else contextlib.nullcontext():
            from torchsfp.radiotherapy.commands import subcommands

        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            return getattr(subcommands, args.command)(args)
    except (ValueError, OSError) as error:
        _say("error", error)
        return 2
    except KeyboardInterrupt:
        return 130
    except Exception:  # Python's own status for this, 1, would claim that a plan was written
        traceback.print_exc()
        return 3


@contextlib.contextmanager
def _few_collections() -> Iterator[None]:
    """Nearly all objects come from imports, and searching them for cycles would take a second."""
    gc.disable()
    yield
    gc.freeze()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    gc.enable()
    atexit.register(gc.freeze)


def _say(kind: str, message: object) -> None:
    line = "".join(char if char.isprintable() else " " for char in str(message))
    print(f"torchsfp: {kind}: {line}", file=sys.stderr)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        _say("error", f"{message} (see {self.prog} --help)")
        self.exit(2)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="torchsfp",
        description="Radiotherapy planning by split feasibility. For research, not patient care.",
        epilog=_EXIT_STATUS,
    )
    parser.add_argument("--version", action="version", version=f"torchsfp {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=purpose, description=purpose, epilog=_EXIT_STATUS)
        source = sub.add_mutually_exclusive_group(required=True)
        source.add_argument(
            "case", nargs="?", type=Path, metavar="CASE",
            help="an .npz case, a matRad or pyRadPlan .mat file, or a CORT folder",
        )  # fmt: skip
        source.add_argument("--example", choices=["tg119"], help="a case that comes with torchsfp")
        sub.add_argument("--beams", metavar="A,B,...", help="use only these beams")
        return sub

    purpose = "make a case file from a DICOM folder with a CT and an RTSTRUCT"
    _add_preparation(commands.add_parser("prepare", help=purpose, description=purpose))
    plan = command("plan", "find beamlet weights that meet clinical goals")
    _add_goals_and_output(plan, "the run folder (default: a new one in runs/)")
    _add_models(plan)
    _add_planning(plan)
    _add_delivery(plan)
    evaluate = command("evaluate", "judge any plan's weights against goals")
    evaluate.add_argument(
        "--weights", type=Path, required=True, metavar="FILE", help=".npy, .csv, text or .mat"
    )
    _add_goals_and_output(evaluate, "a folder for the report (default: only print)")
    _add_models(evaluate)
    command("inspect", "list a case's structures, volumes, beams, grid and stored goals")
    return parser


def _add_preparation(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, metavar="DICOM_FOLDER", help="searched with its subfolders")
    add(
        "--target", action="append", default=[], metavar="NAME",
        help="the structure or region that the beams cover; repeat it for several",
    )  # fmt: skip
    add(
        "--beams", type=_count_or_angles, metavar="N",
        help="so many evenly spaced beams (default: 9, or 3 for protons), or gantry angles: 0,90",
    )  # fmt: skip
    add("--protons", action="store_true", help="scanned protons with an RBE of 1.1, not photons")
    add("--voxel-mm", type=float, metavar="MM", help="of the dose grid (default: 3, more if large)")
    add(
        "--beamlet-mm", type=float, metavar="MM", help="or spot spacing (default: 5, more if large)"
    )
    add("--robust", action="store_true", help="add set-up and range errors, and LET for protons")
    add("--setup-mm", type=float, metavar="MM", help="the set-up error of --robust (default: 3)")
    add(
        "--range-percent", type=float, metavar="P", help="its range error, for protons (default: 3)"
    )
    add("--fractions", type=int, metavar="N", help="their number, for EQD2 and RBE models")
    add("--structure-set", type=Path, metavar="FILE", help="if the folder has several, or none")
    add("--out", type=Path, required=True, metavar="FILE", help="the case file, such as case.npz")
    add("--overwrite", action="store_true", help="replace that file")


def _add_delivery(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--apertures", type=int, metavar="N", help="deliver by at most N step-and-shoot apertures")
    add("--min-aperture-weight", type=float, default=0.0, metavar="W", help="the least of each")
    add(
        "--min-opening-mm", type=float, default=0.0, metavar="MM",
        help="the least gap of an open leaf pair",
    )  # fmt: skip
    add(
        "--no-interdigitation", dest="interdigitation", action="store_false",
        help="no leaf passes the opposite leaves of the neighbouring pairs",
    )  # fmt: skip


def _count_or_angles(text: str) -> int | list[float]:
    try:
        return [float(a) for a in text.split(",") if a.strip()] if "," in text else int(text)
    except ValueError:
        message = f"{text!r} is neither a count, like 9, nor angles with a comma, like 0,90 or 90,"
        raise argparse.ArgumentTypeError(message) from None


def _add_goals_and_output(parser: argparse.ArgumentParser, output: str) -> None:
    add = parser.add_argument
    add(
        "--goals",
        type=Path,
        metavar="FILE",
        help="text, CSV, Excel, Eclipse XML or PortPy JSON (default: the case's own)",
    )
    add("--skip-missing", action="store_true", help="leave out goals for structures the case lacks")
    add("--prescription", type=float, metavar="GY", help="the dose that doses in %% refer to")
    add("--reference", type=Path, metavar="FILE", help="a dose to compare with: RTDOSE or .npy")
    add("--out", type=Path, metavar="FOLDER", help=output)
    add("--overwrite", action="store_true", help="replace an earlier run in that folder")


def _add_models(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--functions", type=Path, metavar="FILE",
        help="a Python file to run, which defines the dictionary metrics, dose_model, or both",
    )  # fmt: skip
    add(
        "--dose-model", metavar="NAME",
        help=f"{', '.join(DOSE_MODELS)}, or a function in the file of --functions",
    )  # fmt: skip
    add("--alpha-beta", type=float, metavar="GY", help="the tissue's alpha/beta for --dose-model")
    add("--fractions", type=int, metavar="N", help="their number, if the case does not give it")


def _add_planning(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--resume", action="store_true", help="go on with the run in --out; repeat its arguments")
    add("--method", choices=METHODS, default=METHODS[0], help="default: %(default)s, the fastest")
    add("--no-spare", dest="spare", action="store_false", help="stop at the first plan that passes")
    add(
        "--compromise",
        choices=["clinic", "shared"],
        default="clinic",
        help="if goals without priorities conflict: a clinic's order (default), or least squares",
    )
    add("--smooth", choices=["fluence", "dose"], help="lower its total variation once goals hold")
    add("--start", type=Path, metavar="FILE", help="earlier weights to start from")
    add("--min-weight", type=float, default=0.0, metavar="W", help="for every beamlet (default: 0)")
    add("--max-weight", type=float, metavar="W", help="for every beamlet")
    add("--min-spot", type=float, metavar="W", help="every weight is zero, or at least this")
    add("--time-limit", type=float, metavar="SECONDS", help="then keep the best plan so far")
    add("--device", default="cpu", help="cpu (the default), cuda or cuda:N")
    add("--ranks", type=int, default=1, metavar="N", help="share the matrix among N processes")
