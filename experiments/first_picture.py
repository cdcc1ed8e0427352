"""The README's picture: the real log of a motor, and the controller that is trained on it.

python experiments/first_picture.py FOLDER_OF_LOGS OUT.png
"""

import sys
from pathlib import Path

import numpy as np
from real_logs import settings
from rig_models import MODELS

import koetc_learn as kl
from koetc_learn.report import figures

RIG, TOUR, DWELL = "hoop-motor", (6.3, 9.0, 4.0, -2.0, -7.0, 2.0), 100


def main(logs: Path, path: Path) -> None:
    model = MODELS[RIG]
    log = kl.read_log(logs / RIG, **model.log)
    controller = kl.train(log, kl.Autoencoder(1), progress=False, **settings(model, "predictive"))
    wanted = np.repeat(TOUR, DWELL)
    run = kl.simulate(model.advance, controller, model.point, len(wanted), setpoint=wanted, noise=model.noise)

    figure, (speed, loop, logged, applied) = figures.new_figure(2, 2, (10, 3.7), sharex="col", sharey="row")
    time = model.sample_time * np.arange(len(log.inputs[0]))
    speed.plot(time, log.states[0][:-1], linewidth=1)
    logged.plot(time, log.inputs[0], color=figures.COLOURS[2], linewidth=1)
    speed.set(title="The log of a real motor", ylabel="speed")
    logged.set(xlabel="time (s)", ylabel="input")

    time = model.sample_time * np.arange(len(wanted))
    loop.plot(time, wanted, "k:", linewidth=1, label="set-point")
    loop.plot(time, run.states[:-1], linewidth=1.3)
    applied.plot(time, run.inputs, color=figures.COLOURS[2], linewidth=1.3, drawstyle="steps-post")
    for axes, values in ((loop, run.states[:-1]), (applied, run.inputs)):
        axes.plot(time[run.sent], values[run.sent], "o", color=figures.COLOURS[1], markersize=4, label="message")
    loop.set_title(f"Its controller: {run.sent.sum()} messages in {len(wanted)} steps")
    loop.legend(frameon=False, fontsize=9, loc="lower left")
    applied.set_xlabel("time (s), simulated on a physical model of the motor")
    figures.save(figure, path)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
