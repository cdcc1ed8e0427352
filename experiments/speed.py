"""The speed figures of docs/method/speed.md. Each ratio is measured side by side in one run, on one thread.

python experiments/speed.py [layers large batch designs paper logs step simulator runtime command scaling sweep]
python experiments/speed.py beside COMMIT

The second form times this checkout and another commit in turns. It needs a Unix, like the last three of the list.
The other commit runs this file too, so only the public interface is imported at its top.
"""

import os

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import compileall
import importlib.util
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch

import koetc_learn as kl

ALPHA = 0.9
HERE = Path(__file__).resolve().parent
TRAININGS = "train plant=pendulum", "train plant=pendulum hold=predictive objective=region deadband=auto"


def seconds(*jobs: Callable[[], object], repeats: int = 5) -> list[float]:
    """The median time of each job after a warm-up. They take turns, so that a busy machine slows all alike."""
    times = np.zeros((repeats + 1, len(jobs)))
    for turn, index in np.ndindex(times.shape):
        started = time.perf_counter()
        jobs[index]()
        times[turn, index] = time.perf_counter() - started
    return np.median(times[1:], axis=0).tolist()


def random_model(
    p: int, m: int, batch: tuple[int, ...] = (), radius: float = 1.05
) -> tuple[torch.Tensor, torch.Tensor]:
    rng = np.random.default_rng(p)
    A = rng.normal(size=(*batch, p, p))
    A *= radius / np.abs(np.linalg.eigvals(A)).max(-1)[..., None, None]
    return torch.tensor(A), torch.tensor(rng.normal(size=(*batch, p, m)))


def both_layers(A: torch.Tensor, B: torch.Tensor, backend: str) -> tuple[torch.Tensor, torch.Tensor]:
    A = A.clone().requires_grad_()
    gamma = kl.ThresholdLayer(ALPHA, backend)(A, B, kl.GainLayer(ALPHA, backend)(A, B))
    return gamma.detach(), torch.autograd.grad(gamma.sum(), A)[0]


def layers() -> None:
    for p, repeats in ((3, 15), (10, 15), (24, 3)):
        model = random_model(p, 2)
        # Ten calls in a row, as in training, where the caches are warm.
        fast, slow = seconds(
            lambda model=model: [both_layers(*model, "torch") for _ in range(10)],
            lambda model=model: both_layers(*model, "cvxpylayers"),
            repeats=repeats,
        )
        (ours, slope), (theirs, other) = both_layers(*model, "torch"), both_layers(*model, "cvxpylayers")
        print(
            f"p={p}: torch {fast * 100:.1f} ms, cvxpylayers {slow * 1e3:.0f} ms, {10 * slow / fast:.0f}x; they differ "
            "by "
            f"{abs(ours / theirs - 1):.0e} in gamma* and {(slope - other).norm() / slope.norm():.0e} in its gradient"
        )


def large() -> None:
    from koetc_learn.lmi.certificate import certify

    for p in (50, 100, 200):
        A, B = random_model(p, 4, radius=1.0)
        (taken,) = seconds(lambda A=A, B=B: both_layers(A, B, "torch"), repeats=3)
        certificate = certify(A.numpy(), B.numpy(), kl.GainLayer(ALPHA, "torch")(A, B).numpy(), ALPHA)
        print(
            f"p={p}: {taken * 1e3:.0f} ms, gamma*={certificate.gamma_star:.4f}, eigenvalue margin "
            f"{certificate.margin:.0e}"
        )


def batch() -> None:
    A, B = random_model(10, 2, (64,))
    together, apart = seconds(
        lambda: both_layers(A, B, "torch"),
        lambda: [both_layers(*one, "torch") for one in zip(A, B, strict=True)],
        repeats=9,
    )
    print(f"64 problems at p=10: batch {together * 1e3:.0f} ms, loop {apart * 1e3:.0f} ms, {apart / together:.1f}x")


def designs() -> None:
    data, dictionary = kl.collect("pendulum"), kl.Autoencoder(2)
    plant, starts = kl.surrogate(data), torch.tensor(kl.make_plant("pendulum").starts(20))

    def chain(ridges: torch.Tensor) -> None:
        A, B = kl.edmd(data, dictionary, ridge=ridges)
        K = kl.GainLayer(0.95)(A, B)
        loop = kl.ClosedLoop(dictionary, A, B, K, kl.ThresholdLayer(0.95)(A, B, K), 0.95)
        kl.rollout(plant, loop, starts, 40).cost().sum().backward()

    ridges = torch.logspace(-1, 1, 16, dtype=torch.float64)
    one, all_of_them = seconds(lambda: chain(ridges[0]), lambda: chain(ridges), repeats=15)
    print(f"the chain, forward and backward: one design {one * 1e3:.0f} ms, sixteen {all_of_them * 1e3:.0f} ms")


def paper() -> None:
    from koetc_learn.paper import algorithm, example_2, experiments

    data, dictionary = example_2.logged(), kl.Polynomial(2, 3)
    ours, printed = seconds(
        lambda: kl.design(data, dictionary, 0.7),
        lambda: algorithm.algorithm_1(experiments.matrices(data, dictionary), 0.7),
        repeats=9,
    )
    print(f"Example 2, degree 3: design {ours * 1e3:.0f} ms, Algorithm 1 {printed * 1e3:.0f} ms, {printed / ours:.0f}x")


def long_log(samples: int) -> kl.Trajectories:
    return kl.collect("pendulum", episodes=samples // 100, steps=100)


def logs() -> None:
    for samples in (10**5, 10**6):
        data, dictionary = long_log(samples), kl.Polynomial(2, 3)
        jobs = [
            lambda data=data, dictionary=dictionary: kl.design(data, dictionary, 0.95),
            lambda data=data, dictionary=dictionary: kl.edmd(data, dictionary),
        ]
        if importlib.util.find_spec("pykoop"):
            jobs.append(_pykoop_fit(data))
        times = seconds(*jobs, repeats=3)
        tracemalloc.start()
        jobs[0]()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        rival = f"pykoop's lift and EDMD {times[2]:.2f} s" if len(times) > 2 else "pykoop is not installed"
        print(
            f"{samples} samples: design {times[0]:.2f} s, peak of NumPy memory {peak / 1e6:.0f} MB; lift and fit "
            f"{times[1]:.2f} s; {rival}"
        )


def _pykoop_fit(data: kl.Trajectories) -> Callable[[], object]:
    """pykoop is given one long episode and the same nine monomials, which is its fastest case."""
    import pykoop

    rows = np.hstack([data.state_rows, data.input_rows])
    lift = pykoop.SplitPipeline(lifting_functions_state=[("cubic", pykoop.PolynomialLiftingFn(order=3))])
    return lambda: pykoop.KoopmanPipeline([("split", lift)], pykoop.Edmd()).fit(rows, n_inputs=1)


def field_log() -> kl.Trajectories:
    """A rod of 1,000 cells with one heater, over 5,000 samples."""
    u, x = np.random.default_rng(0).normal(size=(1000, 1)).repeat(5, 0), np.zeros((5001, 1000))
    spread, heater = (
        np.linalg.matrix_power(0.2 * np.eye(1000) + 0.4 * (np.eye(1000, k=1) + np.eye(1000, k=-1)), 256),
        np.eye(1000)[160],
    )
    for k, power in enumerate(u):
        x[k + 1] = (x[k] + heater * power) @ spread
    return kl.Trajectories(x, u)


def fit_the_field(rival: bool = False) -> None:
    data, started = field_log(), time.perf_counter()
    if rival:  # with the rank that `fit` finds, and one more for the input
        import pydmd

        pydmd.DMDc(svd_rank=18, svd_rank_omega=19).fit(data.states[0].T, data.inputs[0].T)
        return print(f"PyDMD's DMDc: {time.perf_counter() - started:.1f} s", end=", ", flush=True)
    model = kl.fit(data, kl.Polynomial(1000, 1))
    print(f"fit: {time.perf_counter() - started:.1f} s for rank {model.info['rank']}", end=", ", flush=True)


def many_states() -> None:
    """Each in a process of its own, whose peak includes the imports and the log."""
    for rival in (False, True)[: 1 + bool(importlib.util.find_spec("pydmd"))]:
        job = subprocess.Popen(
            [sys.executable, "-W", "ignore", "-c", f"import speed; speed.fit_the_field({rival})"], cwd=HERE
        )
        print(f"{os.wait4(job.pid, 0)[2].ru_maxrss / 1024:.0f} MB")


def step() -> None:
    for samples in (2500, 10**5, 10**6):
        module = kl.training_module(long_log(samples), kl.Autoencoder(2), 0.95)

        def one_step(module=module) -> None:
            module.loss(module.learner(), module.carried, np.random.default_rng(0)).total.backward()

        print(f"{samples} samples: {seconds(one_step, repeats=30)[0] * 1e3:.0f} ms a training step")


def trained() -> kl.Controller:
    return kl.train(kl.collect("pendulum"), kl.Autoencoder(2), 0.95, Q=1, R=0.1, steps=20, refine=0, progress=False)


def simulator() -> None:
    controller, starts = trained(), kl.make_plant("pendulum").starts(10_000)
    together, apart = seconds(
        lambda: kl.simulate("pendulum", controller, starts),
        lambda: [kl.simulate("pendulum", controller, start) for start in starts[:100]],
        repeats=3,
    )
    print(
        f"10,000 starts: batch {together:.2f} s, loop {100 * apart:.0f} s (100 times that of 100), "
        f"{100 * apart / together:.0f}x"
    )


def step_times(controller: kl.Controller) -> list[float]:
    """Of `loop.step`, in microseconds."""
    loop, times = controller.runtime(), []
    for x in kl.simulate("pendulum", controller, kl.make_plant("pendulum").starts(200)).states.reshape(-1, 2):
        started = time.perf_counter()
        loop.step(x)
        times.append(1e6 * (time.perf_counter() - started))
    return times


def runtime() -> None:
    times = step_times(controller := trained())
    print(f"loop.step: median {np.median(times):.0f} µs, 99th percentile {np.quantile(times, 0.99):.0f} µs")
    for precision in ("float32", "float64"):
        with tempfile.TemporaryDirectory() as folder:
            controller.export_c(folder, precision)
            build = ["cc", "-O2", "-I.", HERE / "step_time.c", "koetc.c", "-lm", "-o", "timed"]
            subprocess.run(build, cwd=folder, check=True)
            print(f"koetc_step in {precision}:", subprocess.check_output([Path(folder, "timed")], text=True), end="")


def _python(*arguments: str, tree: Path = HERE.parent) -> tuple[float, float, float, float]:
    """Of a new process: seconds on the clock, in the program and in the kernel, and its peak in MB."""
    clean = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}
    with tempfile.TemporaryDirectory() as folder:
        started, quiet = time.perf_counter(), {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        job = subprocess.Popen([sys.executable, *arguments], cwd=folder, env=clean | {"PYTHONPATH": str(tree)}, **quiet)
        _, status, used = os.wait4(job.pid, 0)
    assert not status, arguments
    return time.perf_counter() - started, used.ru_utime, used.ru_stime, used.ru_maxrss / 1024


def beside(commit: str, turns: int = 3) -> None:
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit], cwd=HERE.parent)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        trees = HERE.parent, Path(folder)
        for tree in trees:  # or the first turn would pay for it
            compileall.compile_dir(tree / "koetc_learn", quiet=1)

        trained().save(saved := Path(folder, "controller.safetensors"))
        program = f"from speed import *; print(np.median(step_times(kl.load({str(saved)!r}))))"

        def step_time(tree: Path) -> float:
            paths = os.environ | {"PYTHONPATH": str(tree)}
            return float(subprocess.check_output([sys.executable, "-c", program], cwd=HERE, env=paths))

        ours, theirs = np.median([[step_time(tree) for tree in trees] for _ in range(turns)], 0)
        print(f"loop.step: {ours:.0f} µs, against {theirs:.0f} µs at {commit}: {ours / theirs:.2f}x", flush=True)
        for job in TRAININGS:
            runs = [[_python("-m", "koetc_learn", *job.split(), tree=tree) for tree in trees] for _ in range(turns)]
            (ours, *_, peak), (theirs, *_, their_peak) = np.median(runs, 0)
            print(
                f"{job}: {ours:.1f} s and {peak:.0f} MB, against {theirs:.1f} s and {their_peak:.0f} MB: "
                f"{ours / theirs:.2f}x",
                flush=True,
            )


def command() -> None:
    for job in (*TRAININGS, "reproduce"):
        figures = np.median([_python("-m", "koetc_learn", *job.split()) for _ in range(3)], 0)
        print("{}: {:.1f} s; {:.1f} s in the program and {:.1f} s in the kernel; {:.0f} MB".format(job, *figures))


def scaling() -> None:
    rig = "plant=four_tanks track=[0,1] collect.episodes=1"
    for job in (
        "plant=pendulum collect.episodes=100", "plant=pendulum collect.episodes=1000",
        f"{rig} collect.steps=3000 observer=4", f"{rig} collect.steps=30000 observer=4",
        f"{rig} collect.steps=3000 observer=8",
    ):  # fmt: skip
        taken, _, _, peak = _python("-m", "koetc_learn", "train", *job.split())
        print(f"train {job}: {taken:.0f} s, {peak:.0f} MB", flush=True)


def sweep() -> None:
    for how in ("--multirun", "launcher=joblib"):
        taken = _python("-m", "koetc_learn", "train", how, "seed=0,1,2,3")[0]
        print(f"four seeds with {how} on {os.cpu_count()} cores: {taken:.0f} s")


if __name__ == "__main__":
    warnings.simplefilter("ignore", kl.KoetcWarning)
    jobs = layers, large, batch, designs, paper, logs, many_states, step, simulator, runtime, command, scaling, sweep
    benchmarks = {job.__name__: job for job in jobs}
    if sys.argv[1:2] == ["beside"]:
        beside(sys.argv[2])
    else:
        for name in sys.argv[1:] or benchmarks:
            benchmarks[name]()
