"""Inspect, design and train on five public logs, and print the table of docs/logs.md.

python experiments/real_logs.py FOLDER_OF_LOGS OUT
"""

import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

from koetc_learn.evaluation.tables import as_markdown

RIGS = {
    "unbalanced-disk": ["data.states=[th]", "data.inputs=[u]", "data.sample_time=0.025"],
    "hoop-motor": ["data.states=[y]", "data.inputs=[u]", "data.time=time", "operating_point=[6.3]"],
    "tclab": [
        "data.states=[Temperature 1,Temperature 2]", "data.inputs=[Heater 1,Heater 2]", "data.time=0",
        "operating_point=[47,40]",
    ],
    "qube-servo": ["data.states=[theta,alpha]", "data.inputs=[plant_input]", "data.time=t", "data.rows=[500,null]"],
    "evaporator": [
        "data.states=[Source 2 Temperature,Source 2 Rate]", "data.inputs=[Power Supply 2 Output]",
        "data.time=Time Stamp", "data.rows=[1100,null]", "operating_point=[290.8,0.5]",
    ],
}  # fmt: skip
LIMITS = {
    "unbalanced-disk": [-3, 3],
    "hoop-motor": [-1, 1],
    "tclab": [0, 100],
    "qube-servo": [-10, 10],
    "evaporator": [0, 60],
}


def koetc(*arguments: str) -> subprocess.CompletedProcess[str]:
    return subprocess.run([sys.executable, "-m", "koetc_learn", *arguments], capture_output=True, text=True)


def row(out: Path) -> list[str]:
    result = json.loads((out / "metrics.json").read_text())
    held_out, baseline = result["held_out"], result["baseline"]
    return [
        f"{result['gamma_star']:.3f}",
        f"{held_out['fit_one_step']:.0%}, {held_out['fit_multi_step']:.0%}",
        f"{result['sent']:.1%}",
        f"{result['cost'] / baseline['cost']:.2f}" if result["cost"] and baseline and baseline["cost"] else "",
        f"{result['converged']}/{result['runs']}",
        "; ".join(re.split(r"[:(]|, and|\. ", text)[0].strip() for text in result["warnings"] if "jitter" not in text),
    ]


def main(logs: Path, out: Path) -> None:
    rows = [
        [
            "Rig",
            "Delays, α",
            "Command",
            "γ*",
            "Held-out fit, 1 and 5 steps",
            "Sent",
            "Cost / baseline",
            "Converged",
            "Warnings",
        ]
    ]
    for rig, settings in RIGS.items():
        inspection = koetc("inspect", f"data.path={logs / rig}", *settings, f"out={out / rig}")
        last = inspection.stdout.strip().splitlines()[-1].strip()
        if not last.startswith("koetc train"):
            sys.exit(inspection.stdout + inspection.stderr)
        suggested = [*shlex.split(last)[2:], f"input_limits={LIMITS[rig]}"]
        chosen = ", ".join(setting.partition("=")[2] for setting in suggested[-3:-1])
        for command, extra in (("design", ["dictionary=linear", "scale=true"]), ("train", [])):
            done = koetc(command, *suggested, *extra, f"out={out / rig / command}")
            cells = row(out / rig / command) if done.returncode == 0 else [""] * 5 + [done.stderr.splitlines()[-1]]
            rows.append([rig, chosen, command, *cells])
    print(as_markdown(rows))


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]))
