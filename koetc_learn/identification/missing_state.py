"""Telling the outputs of a plant from its whole state."""

from dataclasses import replace

from koetc_learn.data.coverage import hidden_states
from koetc_learn.data.pace import stride, thinned
from koetc_learn.data.pairs import Pairs
from koetc_learn.data.statistics import SAMPLE_LIMIT
from koetc_learn.identification.dead_time import scan_dead_times

PLAIN_DEAD_TIME = 5  # samples at the usual pace. The scan can take a gentle start for a shorter one


def signs_of_missing_state(pairs: Pairs) -> list[str]:
    """The reasons to think that the window of `pairs` is not a state."""
    coords, samples, every = pairs.coords, pairs.sample(SAMPLE_LIMIT), stride(pairs)
    scales = samples.now[:, : coords.n].std(0) + 1e-300, samples.input.std(0) + 1e-300
    dead_times = scan_dead_times(thinned(Pairs(pairs.data, replace(coords, delays=0)), every), scales)
    signs = [
        f"{name!r} acts only after about {every * dead_time} samples"
        for name, dead_time in zip(coords.input_names, dead_times, strict=True)
        if every * dead_time >= coords.delays + PLAIN_DEAD_TIME * every
    ]
    if not coords.delays and (names := hidden_states(pairs)):
        signs.insert(0, f"past samples predict {', '.join(map(repr, names))} far better than the present one does")
    return signs


def state_warnings(pairs: Pairs) -> list[str]:
    if not (signs := signs_of_missing_state(pairs)):
        return []
    return [
        f"The logged columns are not a state of the plant: {', and '.join(signs)}. The controller may well fail. "
        'Use observer="auto" in place of delays, or log the missing states.'
    ]
