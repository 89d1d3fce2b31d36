"""The strings that `StringAveraging` follows: reading users' own, and making the usual ones."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchsfp.basics.inputs import as_indices, number
from torchsfp.derivatives.jacobians import MatrixMap
from torchsfp.linalg.matrix import even_ranges
from torchsfp.problem.binding import BoundProblem
from torchsfp.sets.boxes import Intervals

# The name of the constraint that `minimize` adds, which strings for the user's problem lack.
OBJECTIVE_LEVEL = "objective level"


@dataclass(eq=False)
class Link:
    """One constraint in a string. Hyperslabs have `rows`, taken in turn or else `together`."""

    term: int
    rows: np.ndarray | None = None
    together: bool = False


class Catalogue:
    """What a problem offers to put in strings."""

    def __init__(self, problem: BoundProblem, whole: set[int]) -> None:
        self.problem = problem
        self.links = []
        for k, term in enumerate(problem.terms):
            source = problem.maps[term.source]
            if isinstance(source, MatrixMap) and isinstance(term.set, Intervals) and k not in whole:
                self.links.append(Link(k, np.arange(source.matrix.shape[0])))
            else:
                self.links.append(Link(k))

    def sequential(self) -> list[Link]:
        """Map by map, the sets that take a Landweber step and then the rows (Algorithm 2)."""
        terms = self.problem.terms
        return sorted(self.links, key=lambda link: (terms[link.term].source, link.rows is not None))

    def shuffled(self, random: np.random.Generator) -> list[Link]:
        links = [self.links[k] for k in random.permutation(len(self.links))]
        return [k if k.rows is None else Link(k.term, random.permutation(k.rows)) for k in links]

    def split(self, count: int) -> list[list[Link]]:
        """`count` strings that share out the rows of each matrix."""
        strings: list[list[Link]] = [[] for _ in range(count)]
        for link in self.sequential():
            length = 0 if link.rows is None else len(link.rows)
            for string, (first, last) in zip(strings, even_ranges(length, count), strict=True):
                if link.rows is None:
                    string.append(link)
                elif first < last:
                    string.append(Link(link.term, link.rows[first:last]))
        return [string for string in strings if string]

    def simultaneous(self) -> tuple[list[list[Link]], list[float]]:
        """The same as a string for each row and each other set, with equal weights."""
        counts = [1 if link.rows is None else len(link.rows) for link in self.links]
        strings = [[Link(link.term, link.rows, together=True)] for link in self.links]
        return strings, [count / sum(counts) for count in counts]

    def read(self, strings: Any) -> list[list[Link]]:
        """A user's strings. Together they must be fit: no constraint and no row left out."""
        level = [k for k in self.links if self.problem.terms[k.term].name == OBJECTIVE_LEVEL]
        read = [[*map(self._link, string), *level] for string in as_lists(strings)]
        found: list[list[Link]] = [[] for _ in self.links]
        for link in (link for string in read for link in string):
            found[link.term].append(link)
        for whole, parts in zip(self.links, found, strict=True):
            label = self.problem.terms[whole.term].label
            if not parts:
                raise ValueError(f"{label} is in no string")
            if whole.rows is not None:
                missing = np.ones(len(whole.rows), bool)
                for part in parts:
                    missing[part.rows] = False
                if missing.any():
                    raise ValueError(f"{label}: row {missing.argmax()} is in no string")
        return read

    def _link(self, item: Any) -> Link:
        if not isinstance(item, tuple | list):
            return self.links[self.problem.find(item)]
        if len(item) != 2:
            raise TypeError("a string holds constraints and (constraint, rows) pairs")
        whole = self.links[self.problem.find(item[0])]
        label = self.problem.terms[whole.term].label
        if whole.rows is None:
            raise ValueError(f"{label} has no rows to choose: it is not a matrix under a Box")
        chosen = [item[1]] if isinstance(item[1], int | np.integer) else item[1]
        rows = as_indices(chosen, f"{label}: rows").numpy(force=True)
        if len(rows) and rows.max() >= len(whole.rows):
            raise ValueError(f"{label} has no row {rows.max()}")
        return Link(whole.term, rows)


def as_lists(strings: Any) -> list[list[Any]]:
    """A user's strings as plain lists; they may come as ranges or arrays of positions."""

    def as_list(items: Any) -> list[Any]:
        items = items.tolist() if hasattr(items, "tolist") else items
        if not isinstance(items, list | tuple | range) or not items:
            raise TypeError("strings must be a list of non-empty lists of constraints")
        return list(items)

    return [as_list(string) for string in as_list(strings)]


def in_blocks(string: list[Link], size: int) -> list[Link]:
    """The string with each run of `size` rows projected together."""
    blocks = []
    for link in string:
        if link.rows is None or link.together or size == 1:
            blocks.append(link)
        else:
            starts = range(0, len(link.rows), size)
            blocks += [Link(link.term, link.rows[k : k + size], together=True) for k in starts]
    return blocks


def read_weights(weights: Sequence[float] | None, count: int) -> list[float]:
    if weights is None:
        return [1 / count] * count
    if not isinstance(weights, Iterable):
        raise TypeError(f"weights must hold one number for each string, not {weights!r:.60}")
    values = [number(weight, "a string's weight", 0) for weight in weights]
    if len(values) != count:
        raise ValueError(f"there are {count} strings but {len(values)} weights")
    if abs(sum(values) - 1) > 1e-6:
        raise ValueError(f"the strings' weights must add up to 1, not {sum(values):g}")
    return [value / sum(values) for value in values]
