"""Estimates in a form that can be added up over trades."""

from dataclasses import dataclass
from typing import Self, TypeAlias

import numpy as np

from jaxqmc._core.types import Real
from jaxqmc._integration.estimate import Estimate

# A number, or lists of them by asset. None stands for one that is not finite, which JSON cannot hold.
Numbers: TypeAlias = float | list["Numbers"] | None


def plain(values: Real) -> Numbers:
    array = np.asarray(values, np.float64)
    return np.where(np.isfinite(array), array.astype(object), np.array(None)).tolist()


@dataclass(frozen=True)
class Sample:
    """All trades use the same points, so their errors are correlated. A sum of their replicates carries that.

    The errors that the replicates do not show have no known sign, so they add up in size.
    """

    replicates: np.ndarray  # (..., replicates)
    unseen: np.ndarray  # the part of the standard error that all replicates share, such as rounding
    bias: np.ndarray

    @classmethod
    def of(cls, estimate: Estimate) -> Self:
        sample = cls.of_replicates(estimate.replicate_values)
        variance = np.asarray(estimate.stderr, float) ** 2 - sample.stderr**2
        # What is left of a difference of equal squares is their rounding, and no error of the estimate.
        noise = 8 * float(np.finfo(estimate.stderr.dtype).eps) * sample.stderr**2
        unseen = np.sqrt(np.where(variance > noise, variance, 0))
        return cls(sample.replicates, unseen, sample.bias + np.asarray(estimate.bias, float))

    @classmethod
    def of_replicates(cls, values: Real) -> Self:
        replicates = np.asarray(values, float)
        return cls(replicates, np.zeros(replicates.shape[:-1]), np.zeros(replicates.shape[:-1]))

    @property
    def value(self) -> np.ndarray:
        return self.replicates.mean(axis=-1)

    @property
    def stderr(self) -> np.ndarray:
        count = self.replicates.shape[-1]
        if count == 1:
            return np.full_like(self.value, np.nan)
        return np.sqrt(self.replicates.var(axis=-1, ddof=1) / count + self.unseen**2)

    def columns(self, name: str) -> dict[str, Numbers]:
        return {name: plain(self.value), f"{name}_stderr": plain(self.stderr), f"{name}_bias": plain(self.bias)}

    def entry(self, *index: int) -> "Sample":
        """That of one asset, or one pair. A single number is that of the only asset."""
        return Sample(self.replicates[index], self.unseen[index], self.bias[index]) if self.unseen.ndim else self

    def shifted(self, amount: float) -> "Sample":
        return Sample(self.replicates + amount, self.unseen, self.bias)

    def __add__(self, other: "Sample") -> "Sample":
        return Sample(self.replicates + other.replicates, self.unseen + other.unseen, self.bias + other.bias)

    def __mul__(self, factor: float) -> "Sample":
        return Sample(self.replicates * factor, self.unseen * abs(factor), self.bias * abs(factor))
