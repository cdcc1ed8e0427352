"""The `koetc` command. Nothing heavy is imported until a command needs it."""

import atexit
import ctypes
import gc
import os
import platform
import sys
from collections.abc import Sequence

from koetc_learn import __version__
from koetc_learn.errors import KoetcError

COMMANDS = {
    "collect": "write a log of a simulated plant, to try the other commands on",
    "inspect": "show what a log can support, and suggest a train command",
    "fit": "fit a model, score it and draw it; rank several dictionaries",
    "train": "learn a lift, a gain and a trigger from a log or a simulated plant",
    "design": "make a controller with a fixed dictionary",
    "simulate": "run a saved controller on a plant, or on its surrogate",
    "prove": "prove a region of attraction for a saved controller, on a model of the plant",
    "export": "write a saved controller as C for a microcontroller, or as ONNX",
    "ablate": "compare dictionaries and other settings over seeds",
    "reproduce": "regenerate the results of the paper",
}
_LISTING = "\n".join(f"  {name:10} {text}" for name, text in COMMANDS.items())
USAGE = f"""usage: koetc COMMAND [key=value ...]

Event-triggered controllers from logged data.

{_LISTING}

Try:  koetc train plant=pendulum hold=predictive objective=region deadband=auto out=run
`koetc COMMAND --help` lists a command's settings."""

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # the parameters of glibc's mallopt
KEPT_BYTES, LARGEST_REUSED = 256 << 20, 32 << 20  # the second is the most that glibc allows
OBJECTS_PER_COLLECTION = 200_000  # Python's 700 make it walk all that torch and Lightning import, again and again


def main(arguments: Sequence[str] | None = None) -> int:
    command, *rest = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if command in ("-h", "--help", "help", "--version"):
        print(f"koetc {__version__}" if command == "--version" else USAGE)
        return 0
    if command not in COMMANDS:
        print(f"koetc: unknown command {command!r}. Choose from {', '.join(COMMANDS)}.", file=sys.stderr)
        return 2
    if arguments is None:  # the process is ours
        tune_for_small_tensors()
    try:
        from koetc_learn.cli.launch import launch

        launch(command, rest)
    except KoetcError as error:
        if os.environ.get("HYDRA_FULL_ERROR") == "1":
            raise
        print(f"koetc {command}: {error}", file=sys.stderr)
        return 1
    except BrokenPipeError:  # piped into head, say; without this, Python complains again at exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except KeyboardInterrupt as interrupt:
        print(f"\nkoetc {command}: interrupted. {interrupt}".rstrip(), file=sys.stderr)
        return 130
    return 0


def tune_for_small_tensors() -> None:
    # Idle BLAS threads spin against the other jobs of a sweep.
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    # glibc hands freed tensors back to the kernel at once, and the next step then takes a fault for every page.
    if platform.libc_ver()[0] == "glibc" and not any(name.startswith("MALLOC_") for name in os.environ):
        ctypes.CDLL(None).mallopt(_TRIM_THRESHOLD, KEPT_BYTES)
        ctypes.CDLL(None).mallopt(_MMAP_THRESHOLD, LARGEST_REUSED)
    gc.set_threshold(OBJECTS_PER_COLLECTION)
    atexit.register(gc.freeze)  # or it collects once more on the way out
