"""Taking a sensor's spikes and error values out of a recording."""

import numpy as np

from koetc_learn._support.checks import Array
from koetc_learn._support.display import places
from koetc_learn.data.spikes import spikes_in
from koetc_learn.logs.recording import Recording


def without_spikes(recording: Recording) -> None:
    """They become missing values, with a note."""
    states = recording.states.shape[1]
    for index, (name, column) in enumerate(recording.columns()):
        rows = spikes_in(column, recording.new_episode, recording.inputs, is_input=index >= states)
        if len(rows):
            recording.notes.append(spike_note(name, column[rows], places(rows, recording.where)))
            column[rows], recording.explained[rows] = np.nan, True


def spike_note(name: str, values: Array, where: str) -> str:
    return (
        f"{name!r} jumps to {values[0]:g} at {where}, like a sensor's spike or error value; that is left out, and the "
        "episode is split there. If it is real, give keep_spikes=True."
    )
