"""The gate's references against brute force, and its comparison with a stored run."""

import copy
import itertools
import sys
from pathlib import Path

import numpy as np
import pytest

sys.path.append(str(Path(__file__).parent.parent / "examples" / "benchmarks"))
pytest.importorskip("tyro")

import combinatorial_envs
import control_envs
import decision_envs
import gate
import held_out_envs
import operations_envs


def overdue_jobs():
    env = combinatorial_envs.LateJobs(6)
    env.due //= 3  # or six jobs could all be on time
    return env


def total(env, actions):
    env.reset(seed=0)
    return sum(env.step(action)[1] for action in actions)


@pytest.mark.parametrize(
    ("env", "choices"),
    [
        (overdue_jobs(), range(6)),
        (combinatorial_envs.Tour(7), range(1, 7)),
        (combinatorial_envs.Knapsack(items=6, room=120), range(6)),
    ],
)
def test_a_reference_equals_the_best_of_all_orders(env, choices):
    best = max(total(env, order) for order in itertools.permutations(choices))
    assert best != 0
    assert gate.reference_return(env, 0) == pytest.approx(best)


class Draws:
    """Stands in for a generator, and gives the listed results in turn."""

    def __init__(self, results):
        self.results = iter(results)

    def random(self, size=None):
        return next(self.results) if size is None else np.reshape(next(self.results), size)

    def integers(self, *bounds):
        return next(self.results)


def coins(chances):
    """Each (uniform draws, probability) of events with these chances; a draw of 0 brings one."""
    chances = np.ravel(chances)
    return [
        (draws.astype(float), np.where(draws, 1 - chances, chances).prod())
        for draws in operations_envs.grid(2, len(chances))
    ]


def die(low, high):
    return [(face, 1 / (high - low)) for face in range(low, high)]


@pytest.mark.parametrize(
    ("env", "draws_of"),
    [
        (operations_envs.JointOrders(3), lambda _: [coins([operations_envs.WANTED] * 2)]),
        (operations_envs.TwoDesks(4), lambda _: [coins(operations_envs.SPEED), die(0, 3)]),
        (operations_envs.SeatPrices(2, 5), lambda price: [coins(operations_envs.SELLS[price])]),
        (operations_envs.MachineRepair((0.6, 0.9), 6), lambda _: [coins([0.6, 0.9])]),
        (operations_envs.OnlineKnapsack(12, 4), lambda _: [die(1, 11), die(1, 21)]),
    ],
)
def test_action_values_equal_the_mean_over_every_outcome_of_the_step(env, draws_of):
    observation, done = env.reset(seed=0)[0], False
    env.action_space.seed(0)
    while not done:
        action, expected = env.action_space.sample(), 0.0
        for outcome in itertools.product(*draws_of(action)):
            results, chances = zip(*outcome, strict=True)
            clone = copy.copy(env)
            vars(clone).update({k: x.copy() for k, x in vars(env).items() if hasattr(x, "copy")})
            clone.np_random = Draws(map(np.squeeze, results))
            after, reward, _, last, _ = clone.step(action)
            later = 0 if last else env.action_values(after).max()
            expected += np.prod(chances) * (reward + later)
        best = env.action_values(observation).max()
        assert env.regret(observation, action) == pytest.approx(best - expected, abs=1e-9)
        assert env.regret(observation, env.reference(observation)) == 0
        observation, _, _, done, _ = env.step(action)


ENVS = decision_envs.ENVS | held_out_envs.ENVS


@pytest.mark.parametrize("name", ["perishables", "polling", "admission", "reservoir", "pig"])
def test_a_references_mean_return_is_its_stated_value(name):
    env = ENVS[name]()
    stated = [env.action_values(env.reset(seed=seed)[0]).max() for seed in range(200)]
    mean, margin = gate.mean_and_margin(
        [gate.reference_return(env, seed) - value for seed, value in enumerate(stated)]
    )
    assert abs(mean) < 2 * margin < 0.12 * abs(np.mean(stated))


@pytest.mark.parametrize("name", ["assignment", "lot-sizing", "liquidation", "power-allocation"])
def test_no_other_first_action_beats_a_reference(name):
    env = ENVS[name]()
    best = gate.reference_return(env, 0)
    env.action_space.seed(0)
    for _ in range(10):
        env.reset(seed=0)
        observation, earned, *ended, _ = env.step(env.action_space.sample())
        while not any(ended):
            observation, reward, *ended, _ = env.step(env.reference(observation))
            earned += reward
        assert earned <= best + 1e-9


def test_the_reference_cut_is_the_best_of_all():
    env = held_out_envs.MaxCut()
    env.nodes = 8
    best = max(total(env, sides) for sides in itertools.product((0, 1), repeat=8))
    assert gate.reference_return(env, 0) == pytest.approx(best)


def test_tic_tac_toe_regrets_an_open_line():
    # Blocking the left column draws, and the only other move loses.
    env, board = combinatorial_envs.TicTacToe(), np.array([-1, 1, -1, -1, 1, 1, 0, -1, 0])
    assert env.reference(board) == 6
    assert env.regret(board, 8) == 1


def test_no_action_beats_the_heaters_reference():
    env, level = control_envs.Heater(), np.array([0.7])
    regrets = [env.regret(level, action) for action in np.linspace(0, 1, 1001)[:, None]]
    assert min(regrets) == pytest.approx(0, abs=1e-4)


def test_no_constant_action_beats_the_batchs_reference():
    env = control_envs.Batch(5)
    best = max(total(env, [action] * 5) for action in np.linspace(0, 1, 411)[:, None])
    assert gate.reference_return(env, 0) == pytest.approx(best)


def run_of(scores, regret=None):
    return {seed: gate.Episode(score, regret, 1, 1, 0, 0.0) for seed, score in enumerate(scores)}


@pytest.mark.parametrize(
    ("scores", "expected"),
    [
        ([9, 48.9, 89.1], "WORSE"),  # far less than the seeds differ
        ([11, 51.1, 90.9], "better"),
        ([5, 53, 88], "level"),
        ([9.999, 49.999, 89.999], "level"),
        ([0], "not compared"),
    ],
)
def test_runs_are_compared_seed_by_seed(scores, expected):
    assert gate.verdict(run_of(scores), run_of([10, 50, 90])) == expected


def test_regret_outweighs_a_lucky_score():
    assert gate.verdict(run_of([9, 9], regret=2.0), run_of([5, 5], regret=1.0)) == "WORSE"


def test_a_worse_run_fails_and_saving_it_keeps_the_other_envs(tmp_path, monkeypatch):
    path = tmp_path / "run.json"
    for name in ("own-ending", "platoon"):
        gate.write(path, name, run_of([5, 6]))
    monkeypatch.setattr(gate, "measure", lambda *_: (run_of([1, 2]), "traced"))
    with pytest.raises(SystemExit, match="Worse than the stored run: own-ending"):
        gate.main(envs=("own-ending",), save=path, against=path)
    assert gate.read(path) == {"own-ending": run_of([1, 2]), "platoon": run_of([5, 6])}


def test_a_deadline_is_the_mean_decision_of_the_stored_run(tmp_path):
    path = tmp_path / "run.json"
    gate.write(path, "late-jobs", {0: gate.Episode(0.0, None, 10**6, 1, 0, 1.0)})
    with pytest.warns(UserWarning, match="time_budget left no time"):
        gate.main(envs=("late-jobs",), episodes=1, against=path, deadline=True)
    with pytest.raises(SystemExit, match="no run of platoon"):
        gate.main(envs=("platoon",), against=path, deadline=True)


def test_the_puts_stated_value_is_what_its_reference_earns():
    env = ENVS["american-put"]()
    mean, margin = gate.mean_and_margin([gate.reference_return(env, seed) for seed in range(2000)])
    assert abs(mean - env.action_values(env.reset()[0]).max()) < 2 * margin < 0.6
