"""Measure torchsfp beside its peers. --quick uses small sizes and leaves the peers out."""

from experiment import main

from benchmarks.feasibility import linear, nonlinear
from benchmarks.kernels import products, sweep
from benchmarks.overhead import batch, iteration
from benchmarks.planning import methods, planners, planning, smoothing
from benchmarks.row_methods import row_methods
from benchmarks.scale import command, many_unknowns, tenfold
from benchmarks.training import training

SECTIONS = [
    *(planning, planners, methods, smoothing, products, sweep, linear, nonlinear),
    *(iteration, batch, command, tenfold, many_unknowns, training),
    row_methods,
]
main("benchmark", __doc__, SECTIONS)
