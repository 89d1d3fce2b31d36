"""Measure torchsfp beside its peers. --quick uses small sizes and leaves the peers out."""

from experiment import main

from benchmarks.apertures import apertures
from benchmarks.cones import completion, cone_programs, correlation, eigenvectors
from benchmarks.device import device_planning, device_products, device_solvers
from benchmarks.dose_models import own_metrics, robust, variable_rbe
from benchmarks.feasibility import linear, nonlinear
from benchmarks.kernels import products, sweep
from benchmarks.layers import dense_layers, sparse_layers
from benchmarks.nonlinear_programs import cutest, power, swing_up
from benchmarks.overhead import batch, iteration
from benchmarks.patients import conflict, patients, wish_list
from benchmarks.planning import methods, planners, planning, smoothing
from benchmarks.programs import maros_meszaros, textbook, tomography
from benchmarks.row_methods import row_methods
from benchmarks.scale import command, many_unknowns, tenfold
from benchmarks.suites import bratu, empty_regions, netlib, nist
from benchmarks.training import training

SECTIONS = [
    *(patients, wish_list, conflict, apertures),
    *(nist, netlib, bratu, maros_meszaros, textbook, tomography),
    *(power, cutest, swing_up, empty_regions, dense_layers, sparse_layers),
    *(planning, planners, methods, smoothing, products, sweep, linear, nonlinear),
    *(iteration, batch, command, tenfold, many_unknowns, training),
    *(correlation, completion, cone_programs, eigenvectors),
    row_methods,
    *(robust, variable_rbe, own_metrics),
]
main("benchmark", __doc__, SECTIONS, [device_products, device_solvers, device_planning])
