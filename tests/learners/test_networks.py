"""The networks that are trained as one batch under weight decay."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import expit, softmax
from shorthand import cox, registry

import torchtmle as tt
from torchtmle.learners import HazardSample, NeuralHazard, NeuralPropensity, PoissonHAL
from torchtmle.learners.neural.decay import Penalties, Training, _rounded_hinge


def sample_with(log_rate, n, covariates=3, seed=0):
    generator = np.random.default_rng(seed)
    x, arm = generator.normal(size=(n, covariates)), generator.integers(0, 2, n)
    time = generator.exponential(np.exp(-log_rate(arm, x)))
    frame = pd.DataFrame(x).add_prefix("x").assign(time=time, event=1, treatment=arm)
    return HazardSample.from_data(tt.SurvivalData(frame, censored=None), cause=1, horizon=1.0, cells=16)


class SquaredError:
    def __call__(self, outputs, outcomes):
        return self.gradient(outputs, outcomes)[:, :, 0] ** 2 / 2

    def gradient(self, outputs, outcomes):
        return outputs - outcomes


def test_the_hinge_is_rounded_only_near_its_corner():
    values = torch.linspace(-2, 2, 40, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(_rounded_hinge, values)
    far = values.abs() > 0.75
    torch.testing.assert_close(_rounded_hinge(values)[far], values.relu()[far])
    assert (_rounded_hinge(values) > values.relu())[~far].all()


@pytest.mark.parametrize("hidden", [[4], [4, 3]])
@pytest.mark.parametrize("outcome", ["times", "tied times", "arms"])
def test_training_follows_the_gradient_that_autograd_gives(monkeypatch, outcome, hidden):
    written, compared = Training._gradient, []

    def beside_autograd(training, passes, networks, batch):
        point = networks.flat().requires_grad_()
        at, weights = networks.shaped(point), batch.weights[:, 0]
        outputs = at(batch.inputs)
        means = outputs @ (weights / weights.sum(2, keepdim=True))[..., None]
        losses = training.loss(outputs - means + at.biases[-1], batch.outcomes)
        (expected,) = torch.autograd.grad((losses * weights).sum(), point)
        gradient = written(training, passes, networks, batch)
        compared.append((gradient.flat() - expected).abs().max() / expected.abs().max())
        return gradient

    monkeypatch.setattr(Training, "_gradient", beside_autograd)
    settings = {"hidden": hidden, "max_steps": 8, "batch_size": 100}
    generator = np.random.default_rng(0)
    x, time = generator.normal(size=(300, 2)), generator.exponential(size=300)
    if outcome == "arms":
        NeuralPropensity(**settings).fit(x, np.digitize(x[:, 0] + time, [0.5, 1.5]))
    else:
        time = np.ceil(4 * time) / 4 if outcome == "tied times" else time
        frame = pd.DataFrame(x).add_prefix("x").assign(time=time, event=1, treatment=np.arange(300) % 2)
        NeuralHazard(**settings).fit(HazardSample.from_data(tt.SurvivalData(frame, censored=None), 1, horizon=1.0))
    assert len(compared) == 8 and all(error < 1e-4 for error in compared)


@pytest.mark.parametrize("batch_size", [None, 100])
def test_with_idle_units_each_fold_solves_its_own_ridge_regression(batch_size):
    generator = np.random.default_rng(0)
    x = torch.tensor(generator.normal(size=(3, 400)), dtype=torch.float32)
    y = 1 + x[0] - 0.5 * x[1] + 0.1 * torch.tensor(generator.normal(size=400), dtype=torch.float32)
    training = torch.stack([torch.arange(400) < 300, torch.arange(400) >= 100]) * torch.linspace(0.5, 1.5, 400)
    penalties = Penalties(torch.tensor([[900.0, 50.0]] * 2), torch.full((2, 3), 1e3), torch.ones(2, 1), torch.ones(3))
    chosen, networks, _ = Training(
        inputs=x.T.expand(2, -1, -1),
        outcomes=y[:, None].expand(2, -1, -1),
        training=training,
        held_out=(training == 0).float(),
        loss=SquaredError(),
        penalties=penalties,
        hidden=[2],
        learning_rate=0.08,
        steps=300,
        batch_size=batch_size,
        seed=0,
    ).best()
    assert chosen == 1
    design = torch.cat([torch.ones(1, 400), x])
    for network, weights in zip(networks, training, strict=True):
        ridge = torch.diag(torch.tensor([0.0, 50, 50, 50]))
        exact = torch.linalg.solve((design * weights) @ design.T + ridge, design @ (weights * y)) @ design
        assert (network(x[None])[0, 0, 0] - exact).square().mean().sqrt() < (0.02 if batch_size else 0.002)


@pytest.mark.validation
def test_the_network_beats_hal_on_a_curved_score_of_many_covariates():
    def bowl(arm, x):
        return np.abs(x.sum(1)) / np.sqrt(8) - 1

    train, test = sample_with(bowl, 1500, 8), sample_with(bowl, 5000, 8, seed=1)
    network, hal = (
        test.loss(one.fit(train).predict(test.features)) for one in (NeuralHazard(), PoissonHAL(order=1, knots=4))
    )
    assert (hal - network).mean() > 3 * (hal - network).std() / len(test) ** 0.5


@pytest.mark.slow
def test_the_held_out_loss_chooses_the_decay_and_frees_an_effect_that_changes_with_the_arm():
    idle = NeuralHazard().fit(sample_with(lambda arm, x: 0 * arm, 2000))
    sample = sample_with(lambda arm, x: 0.7 * (2 * arm - 1) * x[:, 0], 2000)
    modified = NeuralHazard().fit(sample)
    assert modified.penalties_["arm"] == 1 and modified.penalties_["decay"] < idle.penalties_["decay"]
    subjects = torch.tensor([[arm, x, 0, 0] for arm in (0, 1) for x in (-1, 1)], dtype=torch.float64)
    np.testing.assert_allclose(modified.predict(subjects).sum(1).log(), [0.7, -0.7, -0.7, 0.7], atol=0.2)


@pytest.mark.slow
def test_a_folds_network_knows_its_held_out_rows_only_through_the_choice_of_penalty():
    sample = sample_with(lambda arm, x: x[:, 0] ** 2 - 1, 600)
    moved = sample.features + 0.01 * (sample.folds == 0)[:, None] * torch.tensor([0, 1, 1, 1])
    first, second = (NeuralHazard().fit_folds(one) for one in (sample, replace(sample, features=moved)))
    assert first[0].penalties_ == second[0].penalties_
    assert torch.equal(first[0].predict(sample.features), second[0].predict(sample.features))
    assert not torch.equal(first[1].predict(sample.features), second[1].predict(sample.features))


@pytest.mark.slow
def test_a_row_of_weight_two_counts_as_two_rows():
    sample = sample_with(lambda arm, x: x[:, 0] ** 2 - 1, 500)
    twice = sample.had_event & (sample.features[:, 1] > 0)
    weighted = NeuralHazard().fit(replace(sample, weights=1.0 + twice.double()))
    repeated = NeuralHazard().fit(sample[torch.cat([torch.arange(500), twice.nonzero()[:, 0]])])
    plain, first, second = (
        one.predict(sample.features).sum(1).log() for one in (NeuralHazard().fit(sample), weighted, repeated)
    )
    assert (first - second).abs().mean() < 0.2 * (first - plain).abs().mean()


@pytest.mark.slow
def test_the_propensity_network_takes_three_arms_with_any_labels_and_weights():
    generator = np.random.default_rng(0)
    x = generator.uniform(-1.5, 1.5, (1500, 4))
    probabilities = softmax(np.column_stack([0 * x[:, 0], x[:, 0] ** 2, x[:, 1]]), axis=1)
    arm = (generator.random((1500, 1)) > probabilities.cumsum(1)).sum(1)
    state = torch.get_rng_state()
    model = NeuralPropensity().fit(x, np.array(["c", "b", "a"])[arm])
    assert torch.equal(state, torch.get_rng_state()) and list(model.classes_) == ["a", "b", "c"]
    assert np.abs(model.predict_proba(x)[:, ::-1] - probabilities).mean() < 0.04
    treated = generator.random(1500) < expit(x[:, 0])
    weighted = NeuralPropensity().fit(x, treated, sample_weight=np.where(treated, 0.5, 1.5))
    assert np.abs(weighted.predict_proba(x)[:, 1] - expit(x[:, 0] - np.log(3))).mean() < 0.04


@pytest.mark.slow
@pytest.mark.parametrize("cross_fit", [True, False])
def test_in_a_super_learner_the_propensity_network_predicts_each_subject_in_the_users_order(cross_fit):
    data = registry(2000)
    nuisances = cox(propensity_learner=NeuralPropensity(), cross_fit=cross_fit, cells=4).fit_nuisances(data, 2.0)
    frame = tt.simulation.get_scenario("registry").sample(2000)
    truth = expit(frame.eval("-0.4 + 1.2 * L1**2 + 0.6 * L2 - 0.5 * L5"))
    assert np.corrcoef(nuisances.propensity[1], truth)[0, 1] > 0.85
    assert len(nuisances.models["treatment"]["NeuralPropensity"]) == (5 if cross_fit else 1)
