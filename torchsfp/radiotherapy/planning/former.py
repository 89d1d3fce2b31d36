"""The solvers of older releases, from whose checkpoints a plan can go on."""

import re

from torchsfp.radiotherapy.planning.methods import METHODS
from torchsfp.solvers.accelerated import Accelerated
from torchsfp.solvers.base import Solver
from torchsfp.solvers.lbfgs import LBFGS
from torchsfp.solvers.mm import MM
from torchsfp.solvers.perturbations import SurrogateConstraint
from torchsfp.solvers.string_averaging import StringAveraging
from torchsfp.solvers.subgradient import SubgradientProjection
from torchsfp.solvers.working_set import WorkingSet

_FIRST = {
    "lbfgs": WorkingSet(LBFGS(), 15),
    "mm": WorkingSet(Accelerated(MM()), 5),
    "string-averaging": WorkingSet(StringAveraging(relaxation=1.9)),
    "subgradient": WorkingSet(SubgradientProjection("simultaneous", 1.9, SurrogateConstraint())),
}


def descriptions(solver: Solver) -> list[str]:
    """Each `repr` that `solver` has had. It may be a wrapper around a method's own."""
    found = [repr(solver)]
    for name, first in _FIRST.items():
        now = METHODS[name].solver
        plain = repr(getattr(now, "plain", now))
        named = re.sub(r"^WorkingSet(.*)\)$", rf"_WithMomentum\1, former={first.solver!r})", plain)
        for former in (repr(first), named, repr(now).replace(plain, named)):
            found.append(found[0].replace(repr(now), former))
    return found
