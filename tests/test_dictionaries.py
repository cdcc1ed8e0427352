import copy
import pickle

import numpy as np
import pytest
import torch
from helpers import DICTIONARIES, QUICK

import koetc_learn as kl


@pytest.fixture(params=DICTIONARIES)
def dictionary(request):
    return DICTIONARIES[request.param]()


class TestContract:
    x = torch.tensor(np.random.default_rng(0).normal(size=(4, 5, 2)))

    def test_shapes_and_origin(self, dictionary):
        z = dictionary(self.x)
        assert z.shape[:2] == (4, 5)
        torch.testing.assert_close(dictionary(self.x[1, 2]), z[1, 2])
        assert not dictionary(torch.zeros(2)).any()
        with pytest.raises(kl.KoetcError, match=r"\(\.\.\., 2\)"):
            dictionary(torch.zeros(3))

    def test_features_are_of_second_order(self, dictionary):
        features = dictionary.double().evaluator()
        assert features(1e-4 * self.x[0]).abs().max() < 1e-6

    def test_gradients(self, dictionary):
        assert torch.autograd.gradcheck(dictionary.double(), self.x[0].clone().requires_grad_())

    def test_copies_pickles_and_rebuilds(self, dictionary):
        rebuilt = type(dictionary)(**dictionary.config())
        rebuilt.load_state_dict(dictionary.state_dict())
        for twin in (copy.deepcopy(dictionary), pickle.loads(pickle.dumps(dictionary)), rebuilt):
            torch.testing.assert_close(twin(self.x), dictionary(self.x))

    def test_moves_whole_to_another_device(self, dictionary):
        assert dictionary.to("meta")(self.x.to("meta")).is_meta

    @pytest.mark.parametrize("delays", [0, 2])
    def test_works_fixed(self, dictionary, delays):
        data = kl.collect("polynomial", noise=1e-3 * delays)
        controller = kl.design(data, dictionary, 0.8, delays=delays)
        assert kl.simulate("polynomial", controller, [0.5, -0.5], 60).converged

    @pytest.mark.parametrize("backend", ["torch", "cvxpylayers"])
    def test_is_learned_on_a_copy(self, dictionary, backend, pendulum_data):
        before = copy.deepcopy(dictionary.state_dict())
        controller = kl.train(pendulum_data, dictionary, 0.95, Q=1, R=0.1, backend=backend, **QUICK)
        record = controller.info["training"]
        assert record["result"]["score"] < record["start"]["score"]
        assert record["steps_taken_back"] == 0
        torch.testing.assert_close(dictionary.state_dict(), before)


def test_monomials_match_their_exponents():
    exponents, x = [[0, 2, 1], [1, 0, 0], [3, 1, 0]], np.random.default_rng(1).normal(size=(7, 3))
    np.testing.assert_allclose(kl.Monomials(exponents)(torch.tensor(x)), (x[:, None] ** np.array(exponents)).prod(-1))


def test_rbf_is_a_gaussian_less_its_tangent():
    rbf, x = kl.RBF(2, centres=3), torch.tensor([[0.3, -1.1]], dtype=torch.float64)

    def gaussians(x):
        return torch.exp(-0.5 * (x - rbf.centres).square().sum(1) / torch.exp(2 * rbf.log_widths))

    at_origin, tangent = torch.autograd.functional.jvp(gaussians, 0 * x, x)
    torch.testing.assert_close(rbf.features(x)[0], gaussians(x) - at_origin - tangent)


def test_rbf_centres_go_where_the_data_are():
    rbf = kl.RBF(1, centres=2)
    rbf.adapt(torch.tensor([[-30.0], [-31], [50], [51]], dtype=torch.float64))
    np.testing.assert_allclose((rbf.centres * rbf.scale).detach().flatten().sort().values, [-30.5, 50.5])


def test_the_autoencoder_learns_to_reconstruct():
    autoencoder, x = kl.Autoencoder(2), torch.tensor(np.random.default_rng(0).normal(size=(200, 2)))
    optimizer, first = torch.optim.Adam(autoencoder.parameters(), 0.02), autoencoder.penalty(x).item()
    for _ in range(150):
        optimizer.zero_grad()
        autoencoder.penalty(x).backward()
        optimizer.step()
    assert (autoencoder.reconstruct(x) - x).square().mean() < 0.2 * first


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: kl.Monomials([[1, 0], [1, 0]]), "Duplicate"),
        (lambda: kl.Monomials([[0, 0], [1, 0]]), "constant"),
        (lambda: kl.Monomials([[0.5, 1]]), "whole numbers"),
        (lambda: kl.Polynomial(30, 5), "limit"),
        (lambda: kl.Polynomial(0), "number of states"),
        (lambda: kl.Autoencoder(2, hidden=[]), "hidden"),
    ],
)
def test_bad_dictionaries(make, words):
    with pytest.raises(kl.KoetcError, match=words):
        make()
