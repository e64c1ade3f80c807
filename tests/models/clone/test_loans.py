"""Large values, which a clone borrows. However a step uses them, it goes as in the real env."""

import copy
import dataclasses
import datetime
import heapq
import itertools
import json
import pickle
import tracemalloc
from collections import Counter, OrderedDict, defaultdict, deque

import cloudpickle
import numpy as np
import pandas as pd
import pytest
from test_clone import PUSH, Walk, bind, rewards

from gpr2p_agents import RootParallelMCTSAgent
from gpr2p_agents.models.clone import CloneModel


@dataclasses.dataclass(slots=True)
class Trade:
    day: datetime.date
    sizes: list


def stocked(pay):
    env = Walk(pay, table=np.arange(50_000.0), numbers=list(range(300)))
    env.log = [{"seen": np.full(2, float(i)), "count": i} for i in range(300)]
    env.prices = {i: [float(i)] for i in range(300)}
    env.favourite, env.window = env.log[7], env.table[5:9]
    steps = [np.full(2, float(i)) for i in range(301)]
    env.chain = list(itertools.pairwise(steps))
    env.recent = deque(([float(i)] for i in range(290)), maxlen=300)
    env.visited, env.counts = {(i, 0) for i in range(100)}, Counter(range(100))
    env.queues = defaultdict(lambda: [0.5], {i: [1.0] for i in range(100)})
    env.nested = defaultdict(lambda: [env.t], {i: [1.0] for i in range(100)})
    env.cache = OrderedDict((i, [float(i)]) for i in range(100))
    env.trades = [Trade(datetime.date(2020, 1, 1), [1]) for _ in range(100)]
    return env


def visit(env):
    known = (env.t + 73, 0) in env.visited
    env.visited.add((env.t + 74, 0))
    env.visited.add((env.t % 3, 1))
    return known + len(env.visited)


def compare_sets(env):
    env.visited -= {(env.t, 0)}
    return visit(env) + len({(1, 0), (99, 0), (0, 7)} & env.visited)


def use_defaults(env):
    env.queues[73 + env.t].append(2.0)
    env.counts[env.t % 3 + 99] += 1
    from_closure = env.nested[100 + env.t][0]
    return sum(env.queues[100]) + env.counts[101] + env.counts[-1] + len(env.counts) + from_closure


def evict(env):
    env.cache[100 + env.t] = [0.0]
    env.cache.move_to_end(99)
    return env.cache.popitem(last=False)[1][0] + isinstance(env.cache, OrderedDict)


def amend_trade(env):
    env.trades[5].sizes.append(1)
    env.trades[5].day += datetime.timedelta(1)
    return len(env.trades[5].sizes) + env.trades[5].day.day


def slide(env):
    env.recent.extend([[env.x[0]], [1.0], [2.0]])
    env.recent[0][0] += 1
    env.recent[-5] = [7.0]
    return env.recent[0][0] + env.recent[-4][0] + env.recent[-8][0] + len(env.recent)


def slide_and_pop(env):
    return slide(env) + (env.t % 7 == 0 and env.recent.popleft()[0] + np.sum(env.recent))


def write(env):
    env.table[6] += 1
    return env.window[1]


def write_unchecked(env):
    np.add.at(env.table, [6], 1)
    return env.table[6]


def append(env):
    env.log.append({"seen": env.x.copy(), "count": env.log[-1]["count"] + 1})
    return len(env.log) + sum(row["count"] for row in env.log[-3:])


def edit_row(env):
    env.log[3]["seen"] += 1
    env.prices[4].append(1.0)
    env.prices[1000 + env.t] = [0.0]
    return env.log[3]["seen"][0] + sum(env.prices.get(4)) + len(env.prices)


def edit_alias(env):
    env.favourite["count"] += 1
    return env.log[7]["count"]


def edit_shared_array(env):
    env.chain[9][1][0] += 1
    return env.chain[10][0][0]


def reorder(env):
    env.numbers.reverse()
    return env.numbers.pop(0) + np.mean(env.numbers) + len(list(env.numbers) + env.numbers)


def need_true_list(env):
    heapq.heappush(env.numbers, -env.t)
    return env.numbers[0] + len(json.dumps(env.prices)) + isinstance(env.log, list)


def copy_list(env):
    copy.deepcopy(env.log)[0]["count"] += 1
    return env.log[0]["count"] + len(copy.copy(env.numbers))


USES = [write, write_unchecked, append, edit_row, edit_alias, edit_shared_array]
USES += [reorder, need_true_list, copy_list, slide, slide_and_pop]
USES += [visit, compare_sets, use_defaults, evict, amend_trade]


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("start", [0, 24])  # within the first checks, or beyond them
def test_a_step_uses_large_values_as_the_real_env_does(use, start):
    env, twin = (stocked(lambda self: use(self) if self.t > start else 0.0) for _ in range(2))
    model, simulator, state = bind(env)
    twin.reset(seed=0)
    expected = [twin.step(PUSH)[1] for _ in range(30)]
    assert rewards(simulator, state, 0, 30) == expected
    simulator.restore(state, 0)
    for reward in expected:
        assert simulator.step(PUSH)[1] == reward
        simulator.restore(simulator.snapshot(), 0)
    remote = cloudpickle.loads(cloudpickle.dumps(model.factory))()
    assert rewards(remote, cloudpickle.loads(cloudpickle.dumps(state)), 0, 30) == expected
    assert [env.step(PUSH)[1] for _ in range(30)] == expected


def test_a_step_may_write_to_a_table_of_texts():
    def write_text(env):
        env.dates[3] += "s"
        return len(env.dates[3])

    env = Walk(write_text, dates=np.array(["day"] * 33_000, object))
    _, simulator, state = bind(env)
    assert rewards(simulator, state, 0, 2) == rewards(simulator, state, 0, 2) == [4, 5]
    assert env.dates[3] == "day"


def test_a_write_to_a_table_does_not_end_the_loan_of_a_history():
    env = Walk(write, table=np.zeros(50_000), window=[0, 0], history=[[i] for i in range(1000)])
    _, simulator, state = bind(env)
    rewards(simulator, state, 0)
    assert len(simulator.snapshot().values.stream) < 1000


def look_up(env):
    return env.table[12_345] + env.log[50]["seen"][0] + env.prices[60][0] + env.numbers[70]


@pytest.mark.parametrize("backend", ["serial", pytest.param("process", marks=pytest.mark.slow)])
def test_changes_in_place_between_decisions_reach_the_plan(backend):
    env = stocked(look_up)
    observation, _ = env.reset(seed=0)
    options = {"n_trees": 1, "n_trials": 2, "horizon": 1, "model": "clone", "backend": backend}
    with RootParallelMCTSAgent(env, **options) as agent:
        for change in (0, 1000, 0, 0, -1000):
            env.table[12_345] += change
            env.log[50]["seen"][0] += 2 * change
            env.prices[60][0] += 4 * change
            env.numbers[70] += 8 * change
            decision = agent.plan(observation)
            observation, reward, *_ = env.step(decision.action)
            assert decision.statistics.values == pytest.approx(reward)


def test_tables_and_histories_are_not_copied():
    env = Walk(lambda self: append(self) + self.table[self.t], table=np.ones(2_000_000))
    env.frame = pd.DataFrame({"price": np.ones(200_000), "day": ["Monday"] * 200_000})
    env.frozen = tuple((float(i), i) for i in range(10_000))
    env.recent = deque(({"seen": np.zeros(200)} for _ in range(1000)), maxlen=1000)
    env.log = [{"seen": np.zeros(200), "count": i} for i in range(2000)]
    model = CloneModel(env)
    model.root(env.reset(seed=0)[0])
    tracemalloc.start()
    state, simulator = model.root(env.step(PUSH)[0]), model.factory()
    snapshots = []
    for _ in range(20):
        rewards(simulator, state, 0)
        snapshots.append(simulator.snapshot())
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 1e6  # of 16 MB and 3 MB


LONG = {
    "set": lambda n: {(i, i) for i in range(n)},
    "defaultdict": lambda n: defaultdict(list, {i: [i] for i in range(n)}),
    "OrderedDict": lambda n: OrderedDict((i, [i]) for i in range(n)),
    "Counter": lambda n: Counter(range(n)),
    "slots and dates": lambda n: [Trade(datetime.date.today(), []) for _ in range(n)],
    "timestamps": lambda n: [{"time": time} for time in pd.date_range("2020", periods=n)],
}


@pytest.mark.parametrize("kind", LONG)
def test_a_snapshot_does_not_grow_with_a_history(kind):
    _, simulator, state = bind(Walk(history=LONG[kind](1000)))
    rewards(simulator, state, 0)
    assert len(simulator.snapshot().values.stream) < 1000


def test_a_set_changed_between_decisions_reaches_the_plan():
    env = Walk(lambda self: float(7 in self.visited), visited=set(range(100)))
    model, simulator, _ = bind(env)
    before = model.fingerprint()
    env.visited ^= {7, 700}
    assert rewards(simulator, model.root(env.x), 0, 1) == [0]
    assert model.fingerprint() != before


@pytest.mark.parametrize("n_columns", [1, 70])
def test_a_table_goes_to_other_processes_once(n_columns):
    env = Walk(table={i: np.ones(2_500_000 // n_columns) for i in range(n_columns)})
    model, *_ = bind(env)
    factory = model.factory
    assert len(cloudpickle.dumps(factory)) > 19e6
    assert len(pickle.dumps(model.root(env.step(PUSH)[0]))) < 9000
    assert model.factory is factory
