"""The transmitter's IQ gain, phase and skew, which mix each subcarrier with its mirror.

An arm sends I + j g exp(-j phi) Q(t - skew). Subcarrier k then carries a X(k) + b conj(X(-k)).
"""

from dataclasses import dataclass, replace

import numpy as np

from labdsp._ranks import median
from labdsp._types import Complex, Integer, Real
from labdsp.dsp.grids import apply_matrices
from labdsp.dsp.whitening import adjoint, inverse, product, whitening_matrices
from labdsp.systems.ofdm.channel.training import training_of
from labdsp.systems.ofdm.frame import Frame

_GROUP, _GROUPS = 10, (4, 24)
"""The channel is taken as flat over groups of about this many subcarriers."""
_ROUNDS = 3
_SMALL_STEP = 0.01
"""In nepers and radians. A round leaves an error of a few hundredths of its step."""
_SIGNIFICANT = 16.0
_WORTHWHILE = 0.005
"""An image is left while it adds less than this share to the noise."""


@dataclass(frozen=True, eq=False)
class ModulatorErrors:
    """Each array has one entry a polarization.

    Attributes:
        gain: The Q drive's gain over the I drive's.
        phase_rad: How far Q is turned towards I.
        skew_s: How much later Q is.
        matters: Whether they stand out from the noise, and are worth undoing.
    """

    gain: Real
    phase_rad: Real
    skew_s: Real
    matters: bool = False

    def mixing(self, frame: Frame) -> tuple[Complex, Complex]:
        """(a, b), each (used, polarizations, 1). They keep the mean power and the mean delay."""
        early = np.exp(1j * np.pi * np.outer(frame.subcarriers * frame.spacing_hz, self.skew_s))
        late = self.gain * np.exp(-1j * self.phase_rad) / early
        scale = np.sqrt(2 * (1 + self.gain**2))
        has_mirror = np.isin(-frame.subcarriers, frame.subcarriers)[:, None]
        a, b = np.where(has_mirror, (early + late) / scale, 1), has_mirror * (early - late) / scale
        return a[..., None].astype(np.complex64), b[..., None].astype(np.complex64)

    def unmixing(self, frame: Frame) -> tuple[Complex, Complex]:
        """The (a, b) that undo `mixing`."""
        (a, b), mirror = self.mixing(frame), mirror_rows(frame)
        determinant = a * a[mirror].conj() - b * b[mirror].conj()
        return a[mirror].conj() / determinant, -b / determinant

    def mix(self, cells: Complex, frame: Frame) -> Complex:
        """What leaves the modulator for cells (used, polarizations, symbols)."""
        a, b = self.mixing(frame)
        return np.asarray(a * cells + b * cells[mirror_rows(frame)].conj())

    def as_sent(self, frame: Frame) -> Frame:
        """The frame with its training and pilots as they leave the modulator."""
        return replace(frame, known=self.mix(frame.known, frame) * frame.is_known)

    def undo(self, grid: Complex, frame: Frame, matrices: Complex) -> Complex:
        """Change a grid without phase noise to what a perfect modulator would have given."""
        cells = apply_matrices(np.linalg.pinv(matrices), grid, frame.subcarriers)
        a, b = self.unmixing(frame)
        change = (a - 1) * cells + b * cells[mirror_rows(frame)].conj()
        grid[frame.subcarriers] += apply_matrices(matrices, change)
        return grid

    def undo_noise(self, noise: Complex, frame: Frame, matrices: Complex) -> Complex:
        """Covariances (used, blocks, 2, 2), as `undo` leaves them."""
        if frame.polarizations == 1:
            return noise
        direct, image = (each[:, None] for each in self._noise_paths(frame, matrices))
        mirrored = product(product(image, noise[mirror_rows(frame)].conj()), adjoint(image))
        return product(product(direct, noise), adjoint(direct)) + mirrored

    def shared_noise(self, noise: Complex, frame: Frame, matrices: Complex) -> tuple[Complex, ...]:
        """With PDL, `undo` leaves mirrored subcarriers with noise in common.

        Returns:
            (used, 2, 2) each: the matrices that predict a subcarrier's noise from the conjugate of
            its mirror's, and those by which its amplitude shrinks once that is subtracted.
        """
        (direct, image), mirror = self._noise_paths(frame, matrices), mirror_rows(frame)
        own = self.undo_noise(noise[:, None], frame, matrices)[:, 0]
        shared = direct @ noise @ image[mirror].swapaxes(1, 2)
        shared += image @ noise[mirror].conj() @ direct[mirror].swapaxes(1, 2)
        predictor = shared @ inverse(own[mirror].conj())
        left = own - predictor @ adjoint(shared)
        return predictor, left @ whitening_matrices(left) @ whitening_matrices(own)

    def _noise_paths(self, frame: Frame, matrices: Complex) -> tuple[Complex, Complex]:
        """What `undo` does to a subcarrier's own noise, and to the conjugate of its mirror's."""
        (a, b), undone = self.unmixing(frame), inverse(matrices)
        return matrices @ (a * undone), matrices @ (b * undone[mirror_rows(frame)].conj())


def mirror_rows(frame: Frame) -> Integer:
    """(used,): the row of each subcarrier's mirror, or its own row if it has none."""
    has_mirror = np.isin(-frame.subcarriers, frame.subcarriers)
    return frame.rows(np.where(has_mirror, -frame.subcarriers, frame.subcarriers))


def measure_modulator(responses: Complex, frame: Frame) -> ModulatorErrors | None:
    """Compare the responses to the training's I and Q parts, in groups of subcarriers.

    Args:
        responses: (used, outputs, polarizations, frames), with little delay left. Each frame may
            have a channel of its own.
        frame: The frame.

    Returns:
        None where the training cannot tell them: it has one sideband, resembles its own mirror,
        or gives the channel only through neighbouring subcarriers.
    """
    training, mirror = training_of(frame), mirror_rows(frame)
    rows = np.flatnonzero(frame.subcarriers[mirror] == -frame.subcarriers)
    count = int(np.clip(len(rows) // _GROUP, *_GROUPS))
    if training.kernels or len(rows) < 6 * count:
        return None
    image = np.einsum("kpp->kp", training.fit(training.sent[mirror].conj()[..., None])[..., 0])
    groups = rows[np.linspace(0, len(rows) - 0.5, count * (len(rows) // count)).astype(int)]
    groups = groups.reshape(count, -1)
    omega = 2 * np.pi * frame.subcarriers[groups] * frame.spacing_hz
    found = []
    for c in range(frame.polarizations):
        seen = responses[groups, :, c].reshape(*groups.shape, -1).astype(np.complex128)
        if (arm := _fit_arm(seen, image[groups, c], omega)) is None:
            return None
        found.append(arm)
    gain, phase_rad, skew_s, stands_out = np.transpose(found)
    errors = ModulatorErrors(gain, phase_rad, skew_s)
    leak = np.square(np.abs(errors.mixing(frame)[1])).mean(axis=(0, 2))
    # An image makes the responses rough, as noise does, so this overstates the noise.
    rough = np.square(np.abs(np.diff(responses, axis=0))).mean() / 2
    noise = rough / np.square(np.abs(responses)).mean()
    return replace(errors, matters=bool((stands_out * leak).max() > _WORTHWHILE * noise))


def _fit_arm(seen: Complex, image: Complex, omega: Real) -> tuple[float, ...] | None:
    """Gain, phase, skew and whether they stand out, from arrays (groups, subcarriers, ...)."""
    log_gain = phase_rad = skew_s = 0.0
    centres = omega.mean(axis=1)
    for _ in range(_ROUNDS):
        quadrature = np.exp(log_gain - 1j * phase_rad - 0.5j * omega * skew_s)
        parts = np.stack([(1 + image) * np.exp(0.5j * omega * skew_s), (1 - image) * quadrature], 1)
        gram, matched = parts.conj() @ parts.swapaxes(1, 2), parts.conj() @ seen
        low, high = np.linalg.eigvalsh(gram).T
        if median(low / high) < 0.05:
            return None
        # The mix of I and Q that explains the most energy with one channel a group.
        root = np.linalg.inv(np.linalg.cholesky(gram + 1e-6 * high[:, None, None] * np.eye(2)))
        matched = root @ matched
        energy, vectors = np.linalg.eigh(matched @ matched.conj().swapaxes(1, 2))
        i, q = (root.conj().swapaxes(1, 2) @ vectors[..., 1:])[..., 0].T
        weights, turn = (energy[:, 1] - energy[:, 0]) * low / high, q * i.conj()
        steps = turn[1:] * turn[:-1].conj()
        slope = np.angle((np.exp(1j * np.angle(steps)) * weights[1:]).sum())
        slope /= median(np.diff(centres))
        angles = slope * centres + np.angle(turn * np.exp(-1j * slope * centres))
        line = np.polyfit(centres / centres[-1], angles, 1, w=np.sqrt(weights))
        sizes = np.log((np.abs(q) + 1e-30) / (np.abs(i) + 1e-30))
        size = np.average(sizes, weights=weights)
        log_gain, phase_rad = log_gain + size, phase_rad - line[1]
        skew_s -= line[0] / centres[-1]
        if abs(size) + np.abs(line).sum() < _SMALL_STEP:
            break
    misfit = (sizes - size) ** 2 + (angles - np.polyval(line, centres / centres[-1])) ** 2
    total = log_gain**2 + (phase_rad + centres * skew_s) ** 2
    stands_out = total @ weights > _SIGNIFICANT * 2 * (misfit @ weights) / (2 * len(centres) - 3)
    return float(np.exp(log_gain)), phase_rad, skew_s, float(stands_out)
