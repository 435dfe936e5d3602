"""What samplers and optimisers ask of a marginal likelihood."""

from typing import Protocol

from ..covariances.parameters import Values


class MarginalLikelihood(Protocol):
    """log p(data | inputs), with the Gaussian unknowns integrated out."""

    #: The names of the inputs that vary.
    random: list[str]

    def evaluate(self, random: Values) -> tuple[float, Values]:
        """The value, and its gradient by each of those inputs."""
