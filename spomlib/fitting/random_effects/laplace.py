"""The integral over effects that sites share, by Laplace's approximation.

With f(z, b) the log-likelihood given the effects b ~ N(0, σ²), and H = −∂²f/∂b² at the mode,

    log L = max_b [f − Σ b²/2σ²] − ½ log det(I + σHσ).

H is measured at one z, in `settle`, by central differences of the gradient. The second differences
of the same gradients give the determinant's drift with z, so value and gradient are both right
there.
"""

import math
from collections.abc import Callable

import numpy as np

from spomlib.common.types import Array

#: f at (z, b), with its derivatives by z and by b.
Joint = Callable[[Array, Array], tuple[float, Array, Array]]


class Laplace:
    def __init__(self, to_log_sd: Array) -> None:
        #: log σ = to_log_sd · z.
        self.to_log_sd = to_log_sd
        effects, coordinates = to_log_sd.shape
        self.mode = np.zeros(effects)
        self.centre: Array | None = None
        self._measured = False
        self._curvature = self._guess = np.zeros((effects, effects))
        self._cross, self._drift = np.zeros((effects, coordinates)), np.zeros(coordinates)
        #: The z of the last mode, and ∂f/∂b there.
        self._last: tuple[Array, Array] | None = None

    def sd(self, z: Array) -> Array:
        return np.exp((self.to_log_sd @ z).clip(-18, 10))

    def covariance(self, z: Array) -> Array:
        """Of the effects, given z and the counts."""
        return np.asarray(np.linalg.inv(self._curvature + np.diag(self.sd(z) ** -2)), float)

    def resume(self, z: Array, mode: Array, covariance: Array) -> None:
        """Start from the `mode` and `covariance` that an earlier search found at z."""
        self.mode = mode
        self._curvature = self._guess = np.linalg.inv(covariance) - np.diag(self.sd(z) ** -2)

    def response(self, z: Array) -> Array:
        """How the mode moves with z."""
        by_sd = (2 * self.mode / self.sd(z) ** 2)[:, None] * self.to_log_sd
        return self.covariance(z) @ (self._cross + by_sd)

    def evaluate(self, joint: Joint, z: Array, accuracy: float) -> tuple[float, Array]:
        if self.centre is None:
            self.settle(joint, z)
        assert self.centre is not None
        height, gradient = self._find_mode(joint, z, accuracy)
        sd = self.sd(z)
        inner = np.eye(len(sd)) + sd[:, None] * self._curvature * sd
        by_log_sd = (self.mode / sd) ** 2 - 1 + np.diag(np.linalg.inv(inner))
        # A straight line would draw a flat direction on for ever, so the drift levels off.
        away = np.tanh(z - self.centre)
        value = height - np.linalg.slogdet(inner)[1] / 2 + self._drift @ away
        return value, gradient + by_log_sd @ self.to_log_sd + self._drift * (1 - away**2)

    def guess(self, z: Array, information: Array) -> None:
        """In place of a measurement, take a guess at minus the Hessian of f by z and b."""
        cross, curvature = np.hsplit(information[len(z) :], [len(z)])
        self._curvature = curvature + 1e-6 * np.eye(len(curvature))
        if self.centre is None:
            self._guess = self._curvature
        self._cross, self._drift, self.centre, self._measured = -cross, 0 * z, z.copy(), False

    def information(self, z: Array, joint: Array) -> Array:
        """A guess at minus the Hessian of log L, from such a guess for f."""
        sd, size = self.sd(z), len(z)
        known = 1 - np.diag(self.covariance(z)) / sd**2
        cross = joint[size:, :size]
        by_sd = self.to_log_sd.T * (2 * known.clip(min=0.2)) @ self.to_log_sd
        return joint[:size, :size] - cross.T @ self.covariance(z) @ cross + by_sd

    def settle(self, joint: Joint, z: Array) -> None:
        if self._measured and self.centre is not None and np.abs(z - self.centre).max() < 0.05:
            return  # The drift is as good as a new measurement.
        if not self._curvature.any():
            self._measure(joint, z)
        self._find_mode(joint, z, 1e-6)
        self._measure(joint, z)

    def _measure(self, joint: Joint, z: Array) -> None:
        variances, axes = np.linalg.eigh(self.covariance(z))
        steps = (0.1 * np.sqrt(variances.clip(min=0))).clip(1e-3, 0.05)

        def gradient(b: Array) -> Array:
            return np.concatenate(joint(z, b)[1:])

        middle = gradient(self.mode)
        up, down = (
            np.array([gradient(self.mode + s * x) for x in (axes * steps).T]) for s in (1, -1)
        )
        self._cross, second = np.hsplit(axes @ ((up - down) / (2 * steps[:, None])), [len(z)])
        curvatures, directions = np.linalg.eigh(-(second + second.T) / 2)
        self._curvature = self._guess = (directions * curvatures.clip(min=1e-6)) @ directions.T
        by_z, by_b = np.split(variances / steps**2 @ (up + down - 2 * middle) / 2, [len(z)])
        self.centre, self._drift = z.copy(), by_z + by_b @ self.response(z)
        self._measured = True

    def _find_mode(self, joint: Joint, z: Array, accuracy: float) -> tuple[float, Array]:
        """The maximum over b and its gradient by z, by Newton's method on BFGS updates."""
        precision, b, step = self.sd(z) ** -2, self.mode, np.zeros(len(self.mode))
        guess = self._guess

        def newton(by_b: Array) -> Array:
            step = np.linalg.solve(guess + np.diag(precision), by_b - precision * b)
            return step / max(1, np.abs(step).max())

        if self._last is not None:
            step = newton(self._last[1] + self._cross @ (z - self._last[0]))
        height, by_b = -math.inf, None
        for _ in range(60):
            value, by_z, new_by_b = joint(z, b + step)
            if value == -math.inf:
                break
            if by_b is not None and (change := by_b - new_by_b) @ step > 0:
                bent = guess @ step
                guess = guess + np.outer(change, change) / (change @ step)
                guess -= np.outer(bent, bent) / (bent @ step)
            elif by_b is not None and (bent := guess @ step) @ step > 0:
                # Where f is convex, a curvature that stayed high would keep the steps short.
                guess = guess - 0.8 * np.outer(bent, bent) / (bent @ step)
            if (reached := value - float(precision @ (b + step) ** 2) / 2) < height - 0.01:
                step = step / 3
                continue
            b, height, by_b = b + step, reached, new_by_b
            step = newton(by_b)
            if (rise := float(step @ (by_b - precision * b)) / 2) < accuracy:
                self.mode, self._guess = b + step, guess
                self._last = z.copy(), by_b - guess @ step
                return height + rise, by_z + step @ self._cross
        raise ValueError("the random effects have no mode within reach at these rates")
