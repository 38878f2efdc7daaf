"""Training the joint equaliser on a record's short training block, and running it."""

import copy
from dataclasses import dataclass

import numpy as np

from labdsp._types import Complex
from labdsp.dsp.butterfly import AlamoutiButterfly, Equalised
from labdsp.errors import DecodeError
from labdsp.systems.single_carrier.alamouti.settings import ScAlamoutiSettings
from labdsp.systems.single_carrier.common import unbiased

_TRAINING_STEPS = np.geomspace(0.12, 0.005, 8)
"""Over the number of taps. Passes at falling steps stand in for the paper's 30,000 pairs."""
_TRAINING_PHASE_STEP = 0.3
_PHASE_STEPS = (0.03, 0.06, 0.12, 0.2, 0.3, 0.45, 0.6)
_TRIAL_PAIRS = 1 << 15
_LEAST_SNR_DB = 0.0


@dataclass(frozen=True, eq=False)
class Tracked:
    """The last pass, the phase step that it used, and the taps (2, 2, taps) at its end."""

    equalised: Equalised
    phase_step: float
    taps: Complex


def equalise(signal: Complex, first: int, known: Complex, settings: ScAlamoutiSettings) -> Tracked:
    """Equalise (samples,), in which a training block starts at `first`.

    `known` is (2, pairs) from there on, and zero at the payload.
    """
    chosen = settings.equaliser
    butterfly = AlamoutiButterfly(chosen.taps, published=chosen.update == "published")
    training = known[:, : settings.training_pairs]
    for step in _TRAINING_STEPS / max(chosen.taps, 17):
        trained = butterfly.run(signal, first, training, step=step, phase_step=_TRAINING_PHASE_STEP)
        butterfly.phasor[:] = trained.phasors[0, 16]  # the next pass starts there again
    snr_db = -10 * np.log10(unbiased(trained.outputs, training)[1])
    if not snr_db > _LEAST_SNR_DB:
        raise DecodeError(
            f"the equaliser does not lock on the training (SNR {snr_db:.1f} dB): the signal is too "
            "weak or the lasers too noisy"
        )

    def decision_error(phase_step: float) -> float:
        part = known[:, :_TRIAL_PAIRS]
        trial = copy.deepcopy(butterfly)
        axes = trial.run(signal, first, part, step=chosen.step, phase_step=phase_step).outputs
        return float(np.square(np.abs(axes.view(np.float32)) - 0.5**0.5).mean())

    phase_step = chosen.phase_step or min(_PHASE_STEPS, key=decision_error)
    equalised = butterfly.run(signal, first, known, step=chosen.step, phase_step=phase_step)
    if not np.isfinite(equalised.outputs).all():
        raise DecodeError("the equaliser diverged: lower equaliser.step or equaliser.phase_step")
    return Tracked(equalised, phase_step, butterfly.taps)
