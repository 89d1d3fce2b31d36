"""The base of all sets."""

from torch import Tensor

from torchsfp.basics.parameters import Parameterized


class Set(Parameterized):
    """A closed set. Subclass it and write `project` for one vector.

    Set `batched = True` if `project` also handles a leading batch axis by itself.
    """

    batched = False

    def project(self, y: Tensor) -> Tensor:
        """A point of the set that is nearest to `y`. It must not change `y`."""
        raise NotImplementedError(f"{type(self).__name__} must define project(y)")

    def forward(self, y: Tensor) -> Tensor:
        return self.project(y)


class RowwiseSet(Set):
    """A set that bounds each entry of a vector, so that it still makes sense on a few of them."""

    batched = True

    def slack_at(self, y: Tensor) -> Tensor:
        """How far each entry is inside its bounds; negative where it is outside."""
        raise NotImplementedError

    def for_rows(self, index: Tensor, length: int) -> "RowwiseSet":
        """The set for the entries `index` of a vector of `length`, the others being inside."""
        return self.with_tensors(
            lambda tensor, _: tensor[..., index] if tensor.shape[-1:] == (length,) else tensor
        )
