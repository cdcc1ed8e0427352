"""Settings of the whole process, which a command may change and a library may not."""

import atexit
import ctypes
import gc
import os
import platform

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # the parameters of glibc's mallopt
KEPT_BYTES, LARGEST_REUSED = 256 << 20, 32 << 20  # the second is the most that glibc allows
OBJECTS_PER_COLLECTION = 200_000  # Python's 700 make it walk all that torch and Lightning import, again and again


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
