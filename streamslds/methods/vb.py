"""Variational Bayes: a Gamma prior on the precision of each input at each sample."""

from dataclasses import dataclass

from numpy.typing import ArrayLike

from streamslds.kernel.window import Window
from streamslds.methods.mean_field import MeanField
from streamslds.methods.options import check_lengths, given, keep, not_negative, per_input
from streamslds.methods.reweighting import Reweighting, Rule
from streamslds.methods.yardstick import noise
from streamslds.support.arrays import Array

# The default rate, in units of the noise's variance. Twice this is the least variance an input can have.
_RATE = 1e-3


@dataclass(frozen=True, kw_only=True)
class VB(Reweighting):
    """Fits a posterior in which every sample's state, input and precisions β = 1/γ are independent.

    The update is ⟨β⟩ = (shape + ½) / (rate + ½⟨u²⟩). The paper finds the means for a given ⟨β⟩ by an
    inner loop over the samples. That loop converges to the smoother's means, so one pass replaces it.
    The factors understate the uncertainty, so `u_std` and `x_std` are the smoother's, given ⟨β⟩.

    Attributes:
        shape: The shape a of the Gamma prior.
        rate: Its rate b, one number or one an input. By default 0.001 of the variance of the input's noise.
    """

    name = "vb"
    shape: float = 0.0
    rate: ArrayLike | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        keep(self, shape=not_negative("shape", self.shape), rate=per_input("rate", self.rate))

    def prepare(self, window: Window) -> None:
        super().prepare(window)
        check_lengths(window.model, rate=self.rate)

    def _rule(self, window: Window) -> Rule:
        field = MeanField(window)
        rate = given(self.rate, _RATE * noise(window.model) ** 2)

        def rule() -> Array:
            squares, count = self._pool(window, window.u**2 + field.u_variance())
            return (rate + squares / 2) / (self.shape + count / 2)

        return rule

    def _pool(self, window: Window, squares: Array) -> tuple[Array, Array | float]:
        """Return the sum of the squares that share a precision, and how many they are."""
        return squares, 1.0
