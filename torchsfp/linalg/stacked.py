"""Several matrices as one, so that each product is one call."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsfp.linalg.matrix import Matrix


class Stacked(Matrix):
    """Row `i` is `scales[i]` times row `picks[i]` of the `parts`, one above another.

    It offers only products. A row that is picked several times is read once.
    """

    def __init__(self, parts: Sequence[Matrix], picks: Tensor, scales: Tensor) -> None:
        super().__init__()
        self.shape, self.picks, self.scales = (len(picks), parts[0].shape[1]), picks, scales
        self.parts = parts
        self.heights = [part.shape[0] for part in self.parts]

    def is_compiled_for(self, x: Tensor) -> bool:
        return any(part.is_compiled_for(x) for part in self.parts)

    def product(self, x: Tensor) -> Tensor:
        images = [part.product(x) for part in self.parts]
        whole = images[0] if len(images) == 1 else torch.cat(images, -1)
        return whole.index_select(-1, self.picks).mul_(self.scales)

    def adjoint(self, y: Tensor) -> Tensor:
        whole = y.new_zeros(*y.shape[:-1], sum(self.heights))
        whole.index_add_(-1, self.picks, y * self.scales)
        if len(self.parts) == 1:
            return self.parts[0].adjoint(whole)
        pairs = zip(self.parts, whole.split(self.heights, -1), strict=True)
        return torch.stack([part.adjoint(share) for part, share in pairs]).sum(0)


def joined(parts: Sequence[Matrix]) -> list[Matrix]:
    """The same rows in the same order, with neighbours made one where that is cheap."""
    fewer = [parts[0]]
    for part in parts[1:]:
        both = fewer[-1].above(part)
        fewer[-1:] = [fewer[-1], part] if both is None else [both]
    return fewer
