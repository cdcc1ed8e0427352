"""Where tensors live, and how many threads work on them."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import FakeTensor

from koetc_learn._support.aliases import Array, Values
from koetc_learn.errors import ArgumentError

CPU = torch.device("cpu")
Device = str | torch.device


def resolve(device: Device) -> torch.device:
    """Turn "cpu", "gpu", "cuda:1" and the like into a device that exists."""
    accelerator = torch.accelerator.current_accelerator(check_available=True)
    if device == "gpu":
        device = accelerator or "cuda"
    try:
        chosen = torch.device(device)
    except (RuntimeError, TypeError):
        raise ArgumentError(f"Unknown device {device!r}. Use 'cpu', 'gpu', 'cuda:0' or 'mps'.") from None
    present = accelerator is not None and accelerator.type == chosen.type
    if chosen.type != "cpu" and not (present and (chosen.index or 0) < torch.accelerator.device_count()):
        raise ArgumentError(
            f"No GPU '{chosen}' is available to torch {torch.__version__}. Use device='cpu' (trainer=cpu on "
            "the command line), or install a build of torch for your GPU."
        )
    if chosen.type != "cpu" and chosen.index is None:  # or Lightning would take the first, and torch the current one
        return torch.device(chosen.type, torch.accelerator.current_device_index())
    return chosen


@cache
def has_float64(device: torch.device) -> bool:
    try:
        torch.zeros((), dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True


def widest_float(device: torch.device) -> torch.dtype:
    return torch.float64 if has_float64(device) else torch.float32


def to_float64(tensor: Tensor) -> Tensor:
    """Cast for the synthesis, moving to the CPU only when the device has no float64."""
    return (tensor if has_float64(tensor.device) else tensor.cpu()).double()


def holds(condition: Tensor) -> bool:
    """Read a condition on the host. Tensors that carry no values (meta, fake) pass."""
    return condition.is_meta or isinstance(condition, FakeTensor) or bool(condition.all())


def cpu_default() -> AbstractContextManager[object]:
    """Create tensors on the CPU even if the user has changed torch's default device.

    The context slows every torch call, so it is entered only when needed.
    """
    return nullcontext() if torch.get_default_device() == CPU else CPU


@contextmanager
def threads(count: int) -> Iterator[None]:
    """Limit torch's threads: on tiny matrices they only wait for each other, and for other processes."""
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@contextmanager
def own_modes() -> Iterator[None]:
    """For designing and training, whatever modes the caller has set: the CPU by default, one thread, gradients."""
    with cpu_default(), threads(1), torch.inference_mode(False), torch.enable_grad():
        yield


def to_tensor(values: Values) -> Tensor:
    """In double precision on the CPU, whatever the default device is."""
    return torch.tensor(values, dtype=torch.float64, device=CPU)


def on_arrays(function: Callable[..., Tensor]) -> Callable[..., Array]:
    """A function of tensors as one of arrays."""

    def call(*arrays: Array) -> Array:
        with torch.inference_mode():
            return function(*(torch.from_numpy(x if x.flags.writeable else x.copy()) for x in arrays)).numpy()

    return call
