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


@pytest.mark.slow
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


def test_an_unknown_environment_is_refused(command):
    assert "Nope" in command("system=gymnasium", "system.id=Nope-v0", code=2)


def test_discrete_actions_are_levels_and_episode_ends_are_shown(command, tmp_path):
    run = ["system=gymnasium", "system.id=CartPole-v1", "system.observations=[2,3]", "steps=60"]
    run += ["system.region={low:[-0.2,-1,0],high:[0.2,1,1]}", "strategy=random", "plots=false"]
    printed = command(*run, "hydra.run.dir=r")
    x, u, x_next = lt.Explorer.load(tmp_path / "r").transitions
    falls = (np.abs(x_next[:, 0]) > np.radians(12)).sum()
    assert set(u[:, 0]) == {0, 1} and x.shape[1] == 2 and falls > 1
    assert f"the episode ended {falls} time(s) ({falls} terminated)" in printed


def test_an_environment_object_and_its_cosine_and_sine():
    env = gymnasium.make("Pendulum-v1")
    plant = lt.system("gymnasium", env=env, observations=[[0, 1], 2])
    assert plant.problem.angles == (0,) and plant.problem.region.high.tolist() == [np.pi, 8, 2]
    np.testing.assert_allclose(plant.start(3), env.unwrapped.state, atol=1e-6)


class Nested(gymnasium.Env):
    spaces = gymnasium.spaces
    observation_space = spaces.Dict(
        {"b": spaces.Tuple([spaces.Box(-1, 1, (2,)), spaces.Discrete(3)]), "a": spaces.Box(0, 9)}
    )
    action_space = spaces.Dict(
        {
            "fan": spaces.Discrete(3, start=-1),
            "rest": spaces.Tuple(
                [spaces.Box(0, 1), spaces.MultiBinary(1), spaces.MultiDiscrete([4])]
            ),
        }
    )

    def reset(self, *, seed=None, options=None):
        return {"b": (np.array([0.5, -0.5]), 2), "a": np.array([7.0])}, {}

    def step(self, action):
        assert self.action_space.contains(action)
        self.last = action
        return self.reset()[0], 0.0, False, False, {}


def test_nested_spaces_are_flattened_in_the_spaces_order():
    plant = lt.system("gymnasium", id=(env := Nested()))
    assert plant.problem.levels == {0: (-1, 0, 1), 2: (0, 1), 3: (0, 1, 2, 3)}
    assert plant.start(0).tolist() == [7, 0.5, -0.5, 2]
    plant.step(u := np.array([-1, 0.25, 1, 3]))
    assert env.last["fan"] == -1 and np.concatenate(env.last["rest"]).tolist() == [0.25, 1, 3]
    assert plant.applied(u).tolist() == u.tolist()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observations": [3]}, "an index in observations"),
        ({"observations": [[0, 1, 2]]}, "cosine, sine"),
        ({"observations": 1}, "must be a list"),
        ({"id": 3}, "an id or a gymnasium.Env"),
        ({"env": Nested()}, "not both"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(lt.LocalTorchError, match=message):
        lt.system("gymnasium", **{"id": "Pendulum-v1"} | options)


def test_numpy_integers_give_the_same_run_and_the_same_folder(tmp_path):
    for kind in (int, np.int64, np.uint8):
        plant, folder = lt.system("gymnasium", id="Pendulum-v1"), tmp_path / kind.__name__
        numbers = {"seed": kind(1), "steps": kind(4), "score_every": kind(2)}
        lt.run(plant, "random", folder=folder, **numbers)
        for name in ["config.yaml", "steps.csv"]:
            assert (folder / name).read_text() == (tmp_path / "int" / name).read_text()
        assert plant.start(kind(1)).tolist() == lt.Explorer.load(folder).transitions[0][0].tolist()


@pytest.mark.parametrize(
    ("space", "message"),
    [
        (gymnasium.spaces.Discrete(1025), "action 0 .* takes 1025 values"),
        (gymnasium.spaces.Discrete(2**62), "action 0 of Discrete"),
        (gymnasium.spaces.MultiDiscrete([1024, 2**50]), "action 1 of MultiDiscrete"),
        (gymnasium.spaces.Box(-np.inf, np.inf, dtype=np.int64), "action 0 of Box"),
    ],
)
def test_an_action_with_too_many_values_is_refused_before_they_are_listed(space, message):
    env = Nested()
    env.action_space = space
    with pytest.raises(lt.LocalTorchError, match=message):
        lt.system("gymnasium", env=env)
