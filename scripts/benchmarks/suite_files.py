"""Readers for NIST's nonlinear regressions, Netlib's programs and those of Maros and Mészáros."""

import gzip
import re
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

_TOKEN = re.compile(r"\s*(?:b\d|x\d?|pi|exp|sin|cos|arctan|[\d.]+|\*\*|[-+*/()])")


@dataclass
class Fit:
    """`formula` is the file's own model, compiled."""

    formula: Any
    predictors: dict[str, np.ndarray]
    response: np.ndarray
    starts: np.ndarray
    certified: np.ndarray

    def model(self, library: Any) -> Any:
        """A function of the parameters, in NumPy or in torch."""
        names = {name: getattr(library, name) for name in ("exp", "sin", "cos", "arctan", "pi")}
        names |= {name: library.asarray(values) for name, values in self.predictors.items()}
        labels = [f"b{k + 1}" for k in range(len(self.certified))]
        return lambda b: eval(self.formula, names, dict(zip(labels, b, strict=True)))

    def digits(self, parameters: Any) -> float:
        worst = np.max(abs(np.asarray(parameters) - self.certified) / abs(self.certified))
        return float(-np.log10(np.nan_to_num(worst, nan=1.0).clip(1e-11, 1)))


def read_fit(path: Path) -> Fit:
    text = path.read_text()
    left, right = re.search(r"^ +(y|log\[y\]) += (.*?)\+ +e *$", text, re.S | re.M).groups()
    formula = " ".join(right.translate(str.maketrans("[]", "()")).split())
    if _TOKEN.sub("", formula):
        raise ValueError(f"{path}: the model is not plain arithmetic")
    table = np.array([row.split() for row in re.findall(r"^ +b\d+ += (.*)", text, re.M)], float)
    heading, *rows = text.rpartition("Data:")[2].splitlines()
    columns = dict(zip(heading.split(), np.loadtxt(rows).T.copy(), strict=True))
    response = columns.pop("y") if left == "y" else np.log(columns.pop("y"))
    return Fit(compile(formula, path.name, "eval"), columns, response, table.T[:2], table.T[2])


@dataclass
class Program:
    """Minimise `½ xᵀ quadratic x + linear · x + constant` within `limits` on `matrix x`."""

    quadratic: Any
    linear: np.ndarray
    constant: float
    matrix: Any
    limits: tuple[np.ndarray, np.ndarray]
    bounds: tuple[Any, Any] = (-np.inf, np.inf)

    def objective(self, x: np.ndarray) -> float:
        return float((self.quadratic @ x / 2 + self.linear) @ x + self.constant)

    def violation(self, x: np.ndarray) -> float:
        """The largest excess of a row or an entry, over one plus its size."""
        pairs = ((self.matrix @ x, self.limits), (x, self.bounds))
        return max(float(np.max(abs(v - v.clip(*ends)) / (1 + abs(v)))) for v, ends in pairs)


def read_linear_program(path: Path) -> Program:
    """A gzipped MPS file, through HiGHS's parser."""
    import highspy

    reader = highspy.Highs()
    reader.silent()
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "program.mps").write_bytes(gzip.decompress(path.read_bytes()))
        reader.readModel(f"{folder}/program.mps")
    read = reader.getLp()
    stored, shape = read.a_matrix_, (read.num_row_, read.num_col_)
    return Program(
        scipy.sparse.csr_array((shape[1], shape[1])),
        np.array(read.col_cost_),
        read.offset_,
        scipy.sparse.csc_array((stored.value_, stored.index_, stored.start_), shape).tocsr(),
        (np.array(read.row_lower_), np.array(read.row_upper_)),
        (np.array(read.col_lower_), np.array(read.col_upper_)),
    )


def read_quadratic_program(path: Path) -> Program:
    """A MAT file with `P`, `q`, `r`, `A`, `l` and `u`, in which 1e20 stands for infinity."""
    stored = {k: v.astype(float) for k, v in scipy.io.loadmat(path).items() if len(k) == 1}
    lower, upper = (
        np.where(abs(b) < 9e19, b, np.copysign(np.inf, b))[:, 0] for b in map(stored.get, "lu")
    )
    quadratic, matrix = (scipy.sparse.csr_array(stored[k]) for k in "PA")
    return Program(quadratic, stored["q"][:, 0], stored["r"].item(), matrix, (lower, upper))
