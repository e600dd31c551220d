import json

import gymnasium
import numpy as np
import pytest

import local_torch as lt


@pytest.mark.slow
def test_pendulum_v1_is_learnt_across_truncations():
    plant = lt.system("gymnasium", id="Pendulum-v1", kwargs={"max_episode_steps": 32})
    explorer = lt.run(plant, steps=100).explorer
    x, u, x_next = explorer.transitions
    assert (np.flatnonzero((x[1:] != x_next[:-1]).any(1)) + 1).tolist() == [32, 64, 96]
    assert {32, 64, 96} <= {plan.step for plan in explorer.plans if plan.reason == "start"}
    # Every transition obeys the environment's equation, so none of them is a reset.
    speed = np.clip(x[:, 2] + (15 * x[:, 1] + 3 * u[:, 0]) * 0.05, -8, 8)
    np.testing.assert_allclose(x_next[:, 2], speed, atol=1e-5)
    np.testing.assert_array_equal(u, u.astype(np.float32))
    assert explorer.model.linearize(x[50], u[50])[1][2].item() == pytest.approx(0.15, abs=0.02)


def test_mountain_car_from_the_command_line(tmp_path, command):
    command("system=gymnasium", "system.id=MountainCarContinuous-v0", "steps=60", "hydra.run.dir=r")
    assert json.loads((tmp_path / "r" / "summary.json").read_text())["rmse"] is None
    explorer = lt.Explorer.load(tmp_path / "r")
    x, u, x_next = explorer.transitions
    assert (x != x_next).any(1).all()  # it hands out its own array, uncopied
    assert explorer.model.linearize(x[30], u[30])[1][1].item() == pytest.approx(0.0015, rel=0.05)


class Cliff(gymnasium.Env):
    action_space = gymnasium.spaces.Box(0.5, 1, (1, 1))
    observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = np.zeros(1, dtype=np.float32)
        return self.x.copy(), {}

    def step(self, action):
        assert self.action_space.contains(action)
        self.x += action[0]
        return self.x.copy(), 0.0, bool(self.x[0] > 3), False, {}


def test_termination_is_learnt_up_to_its_last_step(monkeypatch):
    spec = gymnasium.envs.registration.EnvSpec("Cliff-v0", Cliff, disable_env_checker=True)
    monkeypatch.setitem(gymnasium.registry, "Cliff-v0", spec)
    with pytest.raises(lt.LocalTorchError, match=r"set system\.region"):
        lt.system("gymnasium", id="Cliff-v0")
    plant = lt.system("gymnasium", id="Cliff-v0", region=lt.Box([0, 0.5], [3, 1]))
    x, u, x_next = lt.run(plant, steps=20).explorer.transitions
    np.testing.assert_allclose(x_next, x + u, atol=1e-6)
    assert (x == 0).sum() >= 3 and (x_next > 3).sum() >= 3


@pytest.mark.parametrize(("name", "cause"), [("CartPole-v1", "not discrete"), ("Nope-v0", "Nope")])
def test_unsuitable_environments_are_refused(command, name, cause):
    assert cause in command("system=gymnasium", f"system.id={name}", code=2)
