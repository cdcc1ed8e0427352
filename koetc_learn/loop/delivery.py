"""Whether messages that were not acknowledged have arrived after all. The measurements tell.

The observer is fed the inputs that act if those messages were lost. If only the acknowledgements were, that would
drive a stiff loop into oscillation. So a *delivery detector* keeps the recent squared surprises of the observer as it
is and as it would be had all arrived, and then the difference of those two memories.
"""

from typing import Any

from koetc_learn._support.arrays import as_number, join, squared

# The other memory is taken once the own surprises, in units of the noise, exceed its own so many times, and by so much.
CLEARLY, BEYOND_NOISE = 2.0, 6.0
FADING = 0.8  # of the surprises, in each step


def detector_size(estimator: Any) -> int:
    return 0 if estimator.expected is None else 2 + estimator.size


def weighed(observer: Any, detector: Any, past: Any, w: Any, noise: Any) -> tuple[Any, Any, Any]:
    """With this step's measurement: whether they have arrived, the observer's memory, and the next detector."""
    apart = detector[..., 2:]
    surprises = [squared((w - memory @ observer.expected) / noise)[..., None] for memory in (past, past + apart)]
    sums = FADING * detector[..., :2] + join(surprises)
    arrived = sums[..., 0] > CLEARLY * sums[..., 1] + BEYOND_NOISE
    switch = as_number(arrived, w)[..., None]
    return arrived, past + switch * apart, (1 - switch) * join([sums, apart])


def carried(observer: Any, detector: Any, unheard: Any, w: Any, further_input: Any) -> Any:
    """To the next step. `further_input` is what this step's message would add to the one that is believed."""
    apart = observer.advance(detector[..., 2:], 0 * w, further_input)
    return as_number(unheard, w)[..., None] * join([detector[..., :2], apart])
