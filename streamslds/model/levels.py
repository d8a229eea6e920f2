"""A fitted model's levels: how the channels' values go together, in each mode of the plant."""

import reprlib
from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamslds.support.arrays import Array, numbers, shaped, whole

MEANS = 2  # Each channel has so many running means.
FREEDOM = 5.0  # the degrees of freedom of each local model's multivariate t
# The features of a row are far from independent, so its likelihood counts only to this power in the choice
# between local models.
SHARPNESS = 0.25
_VOUCHED = 0.7  # Witnesses narrow a sensor's range to at most this share of its own spread.


def weight_power(features: int) -> int:
    """Return the power by which a local model's weight falls with FREEDOM plus its distance in some features.

    That is the exponent of its t density, tempered by SHARPNESS. A whole number spares each row a logarithm.
    """
    return round(SHARPNESS * (FREEDOM + features) / 2)


class Conditionals(NamedTuple):
    """What gives each sensor's features from those of the other channels, under each local model.

    Attributes:
        precisions: The inverses of the local models' covariances.
        given_others: By local model and sensor, the covariance of its features given all the others.
        log_weights: By local model and sensor, the part of the model's log-weight that no row changes.
        sensitivity: By sensor and channel, how far a change of that channel moves the expected reading at
            once, in standard units, under the first local model.
        dependence: The same for a change that lasts.
        recall: By sensor and channel, how far the expected reading is off if that channel's past is unknown.
    """

    precisions: Array
    given_others: Array
    log_weights: Array
    sensitivity: Array
    dependence: Array
    recall: Array

    @classmethod
    def of(
        cls, weights: Array, covariances: Array, memories: Array, channels: int, sensors: int
    ) -> "Conditionals":
        """Work them out for local models with these weights and covariances."""
        precisions: Array = np.linalg.inv(covariances).astype(float)
        depth = covariances.shape[1] // channels
        own = np.arange(sensors)[:, None] + channels * np.arange(depth)  # each sensor's features
        given_others = np.linalg.inv(precisions[:, own[:, :, None], own[:, None, :]])
        log_peaks = (np.linalg.slogdet(precisions)[1][:, None] + np.linalg.slogdet(given_others)[1]) / 2

        slopes = -np.einsum("ia,iaf->if", given_others[0, :, 0], precisions[0, own])
        slopes = slopes.reshape(sensors, depth, channels) * (1 - np.eye(sensors, channels))[:, None]
        at_once = np.einsum("a,iac->ic", [1, *memories][:depth], slopes)
        log_weights = np.log(weights)[:, None] + SHARPNESS * log_peaks
        spreads = np.sqrt(np.diag(covariances[0])).reshape(depth, channels)
        recall = np.abs(slopes * spreads)[:, 1:].sum(axis=1)
        return cls(precisions, given_others.astype(float), log_weights, at_once, slopes[:, 0], recall)


@dataclass(frozen=True, kw_only=True, eq=False)
class Levels:
    """Mixtures of local linear models, which say what each sensor should read given the other channels.

    The channels are the sensors and then some of the commands. A row's features are their standardised values
    and then, unless the log was short or wide, those values less each of their running means.

    Attributes:
        commands: The positions among the model's commands of those that are channels.
        centres, spreads: What standardises each channel.
        memories: Those of the running means, the shorter first.
        sizes: How many local models each mixture has. The first has one.
        weights, means, covariances: Those of each local model's features, mixture after mixture.
        blend: For each mixture, its share in each sensor's expected reading.
        deviations: For each sensor, what multiplies the standard deviation that the mixtures give.
        persistence: How far their errors last, from 0 for independent ones to 1.
        scales: For each sensor, what divides the evidence of its test on levels.
        mean_squares: The mean square of that evidence on held-out rows.
        drift_limits: For each sensor, the offset beyond which its drift has outgrown what the log showed.
        upset_scale, upset_mean_square: The same as `scales` and `mean_squares` for the test of the whole row.
    """

    commands: tuple[int, ...]
    centres: Array
    spreads: Array
    memories: Array
    sizes: tuple[int, ...]
    weights: Array
    means: Array
    covariances: Array
    blend: Array
    deviations: Array
    persistence: float
    scales: Array
    mean_squares: Array
    drift_limits: Array
    upset_scale: float
    upset_mean_square: float

    def __post_init__(self) -> None:
        commands = tuple(whole("commands", each, 0, 2**31) for each in self.commands)
        sizes = tuple(whole("sizes", each, 1, 1000) for each in self.sizes)
        channels = numbers("centres", self.centres).size
        sensors = channels - len(commands)
        width = numbers("means", self.means).size // max(sum(sizes), 1)
        if sensors < 1 or not sizes or width not in (channels, channels * (1 + MEANS)):
            raise ValueError("the sizes of its centres, commands and means disagree")
        shapes = {
            "centres": (channels,),
            "spreads": (channels,),
            "memories": (MEANS,),
            "weights": (sum(sizes),),
            "means": (sum(sizes), width),
            "covariances": (sum(sizes), width, width),
            "blend": (len(sizes), sensors),
            "deviations": (sensors,),
            "persistence": (),
            "scales": (sensors,),
            "mean_squares": (sensors,),
            "drift_limits": (sensors,),
            "upset_scale": (),
            "upset_mean_square": (),
        }
        for name, shape in shapes.items():
            array = np.array(shaped(name, getattr(self, name), shape))
            if name not in ("centres", "means", "covariances", "persistence") and (array <= 0).any():
                raise ValueError(f"{name} must be positive")
            array.flags.writeable = False
            vars(self)[name] = array if shape else float(array)
        vars(self).update(commands=commands, sizes=sizes)
        if not 0 <= self.persistence <= 1:
            raise ValueError("persistence must be between 0 and 1")
        if not self.memories[0] <= self.memories[-1] < 1:
            raise ValueError("memories must rise, and be under 1")
        try:
            np.linalg.cholesky(self.covariances)
        except np.linalg.LinAlgError:
            raise ValueError("covariances must be positive definite") from None

    @property
    def sensors(self) -> int:
        """The number of sensors."""
        return len(self.scales)

    @cached_property
    def conditionals(self) -> Conditionals:
        """What gives each sensor's features from those of the other channels."""
        return Conditionals.of(self.weights, self.covariances, self.memories, len(self.centres), self.sensors)

    @cached_property
    def typical_std(self) -> Array:
        """For each sensor, the standard deviation that the mixtures usually give, before it is calibrated."""
        shares = np.repeat(self.blend, self.sizes, axis=0) * self.weights[:, None]
        stds = np.sqrt(self.conditionals.given_others[:, :, 0, 0])
        return (shares * stds).sum(axis=0) * self.spreads[: self.sensors]

    @cached_property
    def typical_error(self) -> Array:
        """For each sensor, `typical_std` as calibrated on held-out rows."""
        return self.deviations * self.typical_std

    @cached_property
    def vouched(self) -> NDArray[np.bool_]:
        """For each sensor, whether the other channels narrowed its range on held-out rows."""
        return self.typical_error < _VOUCHED * self.spreads[: self.sensors]

    def to_dict(self) -> dict[str, Any]:
        """Return the levels as plain JSON values. Each covariance is its lower triangle, row after row."""
        values = {each.name: np.asarray(getattr(self, each.name)).tolist() for each in fields(self)}
        rows, columns = np.tril_indices(self.means.shape[1])
        return values | {"covariances": self.covariances[:, rows, columns].tolist()}

    @classmethod
    def from_dict(cls, data: Any) -> "Levels":
        """Read what `to_dict` wrote."""
        names = {each.name for each in fields(cls)}
        if not isinstance(data, Mapping) or set(data) != names:
            raise ValueError(f"levels must have the entries {', '.join(sorted(names))}: {reprlib.repr(data)}")
        try:
            means = numbers("means", data["means"])
            if means.ndim != 2:
                raise ValueError("means must have a row for each local model")
            count, width = means.shape
            triangles = shaped("covariances", data["covariances"], (count, width * (width + 1) // 2))
            rows, columns = np.tril_indices(width)
            covariances = np.empty((count, width, width))
            covariances[:, rows, columns] = covariances[:, columns, rows] = triangles
            arguments: dict[str, Any] = {**data, "covariances": covariances}
            return cls(**arguments)
        except (TypeError, ValueError) as error:
            raise ValueError(f"levels: {error}") from None
