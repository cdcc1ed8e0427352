"""Callbacks, loggers, a Trainer of the user's, and their own terms of the loss."""

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import QUICK, TWO_LAGS
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger

import koetc_learn as kl
from koetc_learn.cli.main import main

SILENT = {"accelerator": "cpu", "logger": False, "enable_progress_bar": False, "enable_checkpointing": False}


def small_gain(design):
    return design.gain.square().sum()


def quick(data, **options):
    return kl.train(data, kl.Autoencoder(2, 2, [4]), 0.7, **QUICK | options)


def test_early_stopping_and_a_logger(polynomial_data, tmp_path):
    stop = EarlyStopping("validation/score", min_delta=100, patience=2)
    controller = quick(polynomial_data, steps=100, callbacks=[stop], logger=CSVLogger(tmp_path, "mine"))
    log, history = pd.read_csv(tmp_path / "mine/version_0/metrics.csv"), controller.info["training"]["history"]
    assert [entry["step"] for entry in history] == [0, 10, 20, 30]
    assert log["validation/score"].dropna().tolist() == pytest.approx([entry["score"] for entry in history])
    assert stop.best_score.item() == pytest.approx(history[1]["score"])


def test_a_stop_between_validations_loses_no_step(polynomial_data):
    class Impatient(Callback):
        def on_train_batch_end(self, trainer, *_):
            trainer.should_stop = trainer.global_step == 4

    history = quick(polynomial_data, callbacks=Impatient()).info["training"]["history"]
    assert [entry["step"] for entry in history] == [0, 4]


def test_lightnings_own_checkpoints(polynomial_data, tmp_path):
    def module():
        return kl.training_module(
            polynomial_data, kl.Autoencoder(2, 2, [4]), 0.7, steps=20, refine=0, tuning=QUICK["tuning"]
        )

    whole, resumed = quick(polynomial_data, steps=20, callbacks=ModelCheckpoint(tmp_path, save_top_k=-1)), module()
    Trainer(max_epochs=9, **SILENT).fit(resumed, ckpt_path=min(tmp_path.glob("*.ckpt")))
    np.testing.assert_allclose(resumed.controller().gain, whole.gain, rtol=1e-6)


def test_a_trainer_of_ones_own_gives_the_same_controller(polynomial_data):
    module = kl.training_module(
        polynomial_data, kl.Autoencoder(2, 2, [4]), 0.7, steps=15, refine=2, tuning=QUICK["tuning"]
    )
    trainer = Trainer(max_epochs=1000, **SILENT)
    trainer.fit(module)
    weights = module.learner.position()
    np.testing.assert_allclose(module.controller().gain, quick(polynomial_data, steps=15, refine=2).gain, rtol=1e-6)
    assert (trainer.global_step, trainer.current_epoch) == (15, 2)
    assert torch.equal(weights, module.learner.position())


def test_an_extra_term_is_minimised_and_logged(polynomial_data, tmp_path):
    def gain_size(objective, out):
        quick(polynomial_data, steps=20, objective=objective, out=out)
        return pd.read_csv(out / "logs/version_0/metrics.csv").get("loss/size").dropna()

    heavy = gain_size(kl.Objective(extra={"size": lambda design: 100 * small_gain(design)}), tmp_path / "a") / 100
    watched = gain_size(kl.Objective(extra={"size": lambda design: small_gain(design).detach()}), tmp_path / "b")
    assert heavy.iloc[0] == pytest.approx(watched.iloc[0])
    assert heavy.iloc[-1] < 0.8 * watched.iloc[-1]


@pytest.mark.parametrize("options", [{}, {"observer": 2, "track": [0]}])
def test_what_an_extra_term_sees(options):
    seen = []
    objective = kl.Objective(
        extra={"look": lambda design: seen.append(design) or design.rollout.inputs.square().mean()}
    )
    kl.train(TWO_LAGS.log(600), kl.Polynomial(1, 1), 0.7, objective=objective, **options, **QUICK | {"steps": 1})
    (design,) = seen
    p, (steps, runs) = len(design.A), design.rollout.states.shape[:2]
    tensors = [
        design.A,
        design.B,
        design.gain,
        design.gamma_star,
        design.lift(torch.ones(5, p).double()),
        *design.rollout,
    ]
    assert [tensor.shape for tensor in tensors[1:]] == [
        (p, 1),
        (1, p),
        (),
        (5, p),
        *[(steps, runs, 1)] * 2,
        (steps - 1, runs),
    ]
    assert all(tensor.requires_grad for tensor in tensors)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (lambda: {"objective": kl.Objective(extra={"cost": small_gain})}, "new names"),
        (lambda: {"objective": kl.Objective(extra={"size": 3})}, "functions"),
        (lambda: {"objective": kl.Objective(extra={"size": lambda design: design.gain})}, "'size'.*one number"),
        (lambda: {"callbacks": [EarlyStopping]}, "instance of Callback"),
        (lambda: {"logger": "csv"}, "instance of Logger"),
        (lambda: {"tuning": {"stress": 2}}, "Tuning"),
        (lambda: {"tuning": kl.Tuning(population=1)}, "tuning.population"),
    ],
)
def test_bad_arguments(polynomial_data, options, words):
    with pytest.raises(kl.KoetcError, match=words):
        quick(polynomial_data, **options())


def test_the_module_leaves_the_trainers_business_to_it(polynomial_data):
    with pytest.raises(kl.KoetcError, match="does not take out"):
        kl.training_module(polynomial_data, kl.Autoencoder(2), 0.7, out="run")


def test_all_of_it_from_hydra(tmp_path):
    settings = [
        "trainer.callbacks=[{_target_: lightning.pytorch.callbacks.EarlyStopping, "
        "monitor: validation/score, patience: 1, min_delta: 100}]",
        f"trainer.logger={{_target_: lightning.pytorch.loggers.CSVLogger, save_dir: {tmp_path}, name: mine}}",
        "+objective.extra.size=test_lightning.small_gain",
        "tuning.gamma_cap=0.8",
    ]
    assert (
        main(["train", "plant=polynomial", "trainer.refine=0", "evaluation.starts=5", *settings, f"out={tmp_path}"])
        == 0
    )
    assert pd.read_csv(tmp_path / "mine/version_0/metrics.csv")["loss/size"].count() == 20
