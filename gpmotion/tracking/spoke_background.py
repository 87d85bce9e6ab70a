"""What the runs of the last seconds say of the pose and the drift.

Together those runs fill the centre of k-space, so their residuals make a coarse image of all that has changed
since the baseline. It is regressed on breathing, pose, drift and shading. Its noise has a variance for each
neighbourhood, so places that none of these fits, such as a new pocket of gas, lose their weight.
"""

import numpy as np
from scipy import fft, ndimage

from gpmotion.core.arrays import Array
from gpmotion.core.scan import RUN_REACH
from gpmotion.navigators.baseline import Baseline
from gpmotion.navigators.place import POSE
from gpmotion.navigators.run_signal import RunSignal, Samples, View
from gpmotion.numerics.scales import gradient
from gpmotion.tracking.channel import Work
from gpmotion.tracking.kalman import Evidence, Gaussian

_BODY = 0.15  # of tissue's brightness
_SHADING = 0.02  # of the brightness, for each polynomial
_ENDS_MM = 1.0  # that the image's ends may have moved
_LOCAL_MM = 14.0  # Gaussian: the size of a neighbourhood
_LEAST_NOISE = 0.002  # of tissue's brightness
_SHARING_MM = 24.0  # the side of a cube whose voxels share their error
_SMOOTH_MM = 12.0  # Gaussian: what is smoother says more of the coils' gains and the contrast than of motion
_N_PROBED = 12  # drifts
_SHOWN = (0.05, 0.97)  # shares of a drift: the least that is divided by, and what counts as all
_TAPERED = 0.4  # of the reach: the offset fills outer k-space slowly, and a sharp edge there would ring


class ImageSlopes:
    """How the unknowns change the mean image, within the body and the runs' reach."""

    def __init__(self, signal: RunSignal) -> None:
        self.model = model = signal.model
        (image, breath), (nodes, weights) = signal.middle.real, model.node_weights(model.middle_mm)
        others = np.tensordot(weights[0], model.slopes[nodes].astype(np.float32), 1)
        breath = breath - np.tensordot(weights[1] @ model.path[nodes, 1:], others, 1)  # off its usual path
        shifts = -gradient(model.grid, image) + model.shared_slope.real * image
        shifts[2] += model.slab[0].sum(axis=0)
        self.quick = np.concatenate([breath[None], others, shifts, model.turns], dtype="f4")
        """(n_fields + 6, *shape) for what the quick step follows."""
        x, y, z = np.meshgrid(*(np.linspace(-1, 1, n, dtype="f4") for n in image.shape), indexing="ij")
        shading = _SHADING * image * np.array([x**0, x, y, z, x * x, y * y, z * z, x * y, x * z, y * z])
        self.body = ndimage.binary_dilation(image > _BODY)
        waves = np.meshgrid(*map(fft.fftfreq, image.shape, model.grid.spacing_mm), indexing="ij")
        radius = np.linalg.norm(waves, axis=0)[..., : image.shape[2] // 2 + 1] / RUN_REACH
        self._taper = np.clip((1 - radius) / _TAPERED, 0, 1).astype(np.float32)
        self._taper *= -np.expm1(-((2 * np.pi * _SMOOTH_MM * RUN_REACH * radius) ** 2) / 2)
        parts = [self.quick, 0 * image[None], model.drift, shading, _ENDS_MM * model.slab[0]]
        self.rows = np.ascontiguousarray(self.within_reach(np.concatenate(parts, dtype="f4"))[:, self.body])
        """(n_unknowns + n_nuisances, n_body); the nuisances have unit variance."""
        self.probe = model.drift[:_N_PROBED].sum(axis=0, dtype=np.complex64)
        """(*shape) the change by a typical drift."""
        self.sharing = max(_SHARING_MM**3 / np.prod(model.grid.spacing_mm), 1)

    def within_reach(self, images: Array) -> Array:
        """What the runs show of (..., *shape) images."""
        spectra = fft.rfftn(images, axes=(-3, -2, -1)) * self._taper
        return fft.irfftn(spectra, self.body.shape, axes=(-3, -2, -1))

    def shown(self, unseen: Array) -> float:
        """The share of the ``probe`` that is no longer in (*shape) ``unseen``."""
        whole, left = self.within_reach(np.array([self.probe.real, unseen.real]))[:, self.body]
        return float(np.clip(1 - left @ whole / (whole @ whole + 1e-30), _SHOWN[0], 1))

    def local(self, squares: Array) -> Array:
        """(n_body,) means over neighbourhoods."""
        volume = np.zeros(self.body.shape, np.float32)
        volume[self.body] = squares
        return ndimage.gaussian_filter(volume, _LOCAL_MM / self.model.grid.spacing_mm, truncate=2)[self.body]


class SpokeBackground:
    """A ``Background``. It is the ``signal``'s offset, which it changes in place."""

    def __init__(self, signal: RunSignal, slopes: ImageSlopes | None, memory_s: float) -> None:
        """Without ``slopes`` it serves no slow step."""
        self._signal, self._slopes, self._memory_s, self._n_fields = (
            signal,
            slopes,
            memory_s,
            len(signal.model.spread),
        )
        self._pending, self._taken, self._base = np.zeros((3, *signal.offset.shape), np.complex64)
        self._unseen = slopes.probe.copy() if slopes else None
        self._mean, self._base_pose = np.zeros(self._n_fields + 6), np.zeros(6)  # coefficients and pose
        self._watched_s, self._n_still, self._still_since_s = 0.0, 0, np.nan

    def adopt(self, baseline: Baseline) -> None:
        self._base, self._base_pose = baseline.offset(self._signal.model.grid.shape), baseline.pose
        if not self._watched_s:
            self._signal.offset[:] = self._base

    def add(
        self, span_s: float, still_since_s: float, run: tuple[View, Samples], residual: Array, state: Array
    ) -> None:
        """A run's (n, n_coils) ``residual`` at the (n_fields + 6,) coefficients and pose ``state``."""
        self._watched_s += span_s
        n_runs = min(self._memory_s, (self._memory_s + self._watched_s) / 3) / span_s  # quicker at first
        self._pending += self._signal.absorbed(*run, residual, state[0], n_runs)
        if self._unseen is not None:  # a known change goes the same way, to tell how far the offset has come
            self._unseen -= self._signal.absorbed(
                *run, run[0].forward(self._unseen[None])[0], state[0], n_runs
            )[0]
        self._n_still = self._n_still + 1 if still_since_s == self._still_since_s else 1
        self._still_since_s = still_since_s
        self._mean += (state - self._mean) / min(self._n_still, max(n_runs, 1))

    def gather(self, place: Array, mean_mm2: Array) -> bool:
        """Only now does what was added join the prediction, so no change is hidden before it is judged."""
        slopes = self._slopes
        self._signal.offset += self._pending
        self._taken += self._pending
        self._pending[:] = 0
        if not (slopes and self._n_still):
            return False
        self.shown = 1.0 if self._unseen is None else slopes.shown(self._unseen)
        self._unseen = self._unseen if self.shown < _SHOWN[1] else None
        change = self._signal.offset[0] - self._base[0] + np.float32(1 / self.shown - 1) * self._taken[0]
        self.inputs, self._pose = self._mean[:-6].copy(), self._mean[-6:] - self._base_pose
        self._values = slopes.within_reach(change.real)[slopes.body]
        self._values += self._pose.astype(np.float32) @ slopes.rows[self._n_fields :][POSE]
        self._left: Array | None = None
        return True

    def evidence(self, unknowns: Array) -> Work[Evidence]:
        slopes, n = self._slopes, len(unknowns)
        assert slopes
        if self._left is None:
            self._left = self._values - unknowns.astype(np.float32) @ slopes.rows[:n]
        local = slopes.local(self._left**2)
        root = (slopes.sharing * (local + np.median(local) + _LEAST_NOISE**2) / 2).astype(np.float32) ** -0.5
        yield
        rows = slopes.rows * root
        products, pull = (rows @ rows.T).astype(float), (rows @ (self._values * root)).astype(float)
        yield
        own = np.linalg.inv(products[n:, n:] + np.eye(len(rows) - n))
        self._nuisances = own @ pull[n:], own @ products[n:, :n]
        curvature = products[:n, :n] - products[:n, n:] @ self._nuisances[1]
        pull = pull[:n] - products[:n, n:] @ self._nuisances[0]
        return Evidence(curvature, pull)

    def learn(self, posterior: Gaussian) -> Work[None]:
        assert self._slopes
        found = np.r_[posterior.mean, self._nuisances[0] - self._nuisances[1] @ posterior.mean]
        self._left = self._values - found.astype(np.float32) @ self._slopes.rows
        yield

    def commit(self, unknowns: Array, place: Array) -> Array:
        """What is breathing or pose leaves the offset, for the quick step to find."""
        assert self._slopes
        step = unknowns[: len(self._mean)] - np.r_[0 * self.inputs, self._pose]
        self._signal.offset[0] -= np.tensordot(step.astype(np.float32), self._slopes.quick, 1)
        self._mean += step
        return place[POSE] + step[-6:]
