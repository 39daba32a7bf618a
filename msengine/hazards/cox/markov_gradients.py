"""The gradients of a Markov model's predictions in its coefficients and baseline jumps."""

import numpy as np

from msengine.hazards.cox.linearisation import Gradient
from msengine.hazards.cox.stays import Gradients, Stay, outputs_of
from msengine.hazards.profiles import Question
from msengine_kernels.hazards.markov_gradients import Path, jump_gradients, responses
from msengine_kernels.hazards.markov_prediction import CERTAIN
from msengine_kernels.simd.lanes import LANES

LARGEST_PREDICTOR = 300.0


def markov_gradients(stays: list[Stay], question: Question) -> Gradients:
    if not stays:
        return
    windows = [
        slice(*np.searchsorted(stay.time, [question.s, question.times[-1]], side="right"))
        for stay in stays
    ]
    time = np.concatenate([stay.time[own] for stay, own in zip(stays, windows, strict=True)])
    jump = np.concatenate([stay.jump[own] for stay, own in zip(stays, windows, strict=True)])
    transition = np.repeat(np.arange(len(stays)), [own.stop - own.start for own in windows])
    order = np.argsort(time, kind="stable")
    time = time[order]
    jump = jump[order]
    transition = transition[order]
    ends = np.array([stay.pair for stay in stays], dtype=np.int32)[transition]
    ratio = np.array([stay.ratio(question, LARGEST_PREDICTOR) for stay in stays])[transition]
    opens_step = np.diff(time, prepend=-np.inf) > 0
    if question.exponential:  # As in the estimate, a state that empties does so at a finite rate.
        leaving = np.cumsum(opens_step) * question.states + ends[:, 0]
        ratio *= CERTAIN / np.maximum(np.bincount(leaving, jump * ratio)[leaving], CERTAIN)
    path = Path(
        time=np.append(time[opens_step], np.inf),
        first_jump=np.append(np.flatnonzero(opens_step), time.size),
        ends=ends,
        size=jump * ratio,
        exponential=question.exponential,
    )
    response = np.empty((time.size, question.states))
    responses(path, question.origin, response)
    response *= ratio[:, None]  # From the profile's jumps to the baseline's.
    places = [np.flatnonzero(transition == k) for k in range(len(stays))]

    slopes = np.empty((time.size, LANES))
    for outputs in outputs_of(question):
        count = outputs.states.size
        wanted = np.zeros((question.states, LANES))
        wanted[outputs.states, np.arange(count)] = 1.0
        until = np.resize(question.times[outputs.times], (1, LANES))
        jump_gradients(path, response, wanted, until, question.areas, slopes)
        gradient = Gradient(np.zeros((stays[0].x.size, count)), {})
        for stay, window, place in zip(stays, windows, places, strict=True):
            own = slopes[place, :count]
            gradient.coefficients[:] += np.outer(stay.x, stay.jump[window] @ own)
            gradient.of_baseline(stay.baseline, stay.time.size)[window] += own
        yield outputs, gradient
