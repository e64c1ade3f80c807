"""Orders, subsets and a board game, with masked actions and exact references."""

import functools
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces


class LateJobs(gym.Env):
    """Order the jobs for the least weighted lateness."""

    def __init__(self, jobs: int = 15) -> None:
        rng = np.random.default_rng(3)
        self.lengths = rng.integers(1, 20, jobs)
        self.weights = rng.integers(1, 10, jobs)
        self.due = rng.integers(10, 90, jobs)
        self.observation_space = spaces.Box(0, 1000, (jobs + 1,), np.float64)
        self.action_space = spaces.Discrete(jobs)

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        self.done = np.zeros(len(self.lengths), bool)
        self.clock = int(self.np_random.integers(0, 10))
        return np.append(self.done, float(self.clock)), {}

    def action_masks(self) -> np.ndarray:
        return ~self.done

    def step(self, action: int) -> Any:
        self.done[action] = True
        self.clock += self.lengths[action]
        cost = self.weights[action] * max(self.clock - self.due[action], 0)
        observation = np.append(self.done, float(self.clock))
        return observation, -float(cost), bool(self.done.all()), False, {}

    def reference(self, observation: np.ndarray) -> int:
        """By dynamic programming over the sets of jobs that are done."""
        left = np.flatnonzero(observation[:-1] == 0)
        sets, bits = np.arange(2 ** len(left)), 1 << np.arange(len(left))
        done = (sets[:, None] & bits) > 0
        ends = observation[-1] + (done @ self.lengths[left])[:, None] + self.lengths[left]
        costs = np.where(done, np.inf, self.weights[left] * np.maximum(ends - self.due[left], 0))
        to_go, counts = np.zeros(len(sets)), done.sum(axis=1)
        for count in reversed(range(len(left))):
            layer = sets[counts == count]
            totals = costs[layer] + to_go[layer[:, None] | bits]
            to_go[layer] = totals.min(axis=1)
        return int(left[totals[0].argmin()])


class Tour(gym.Env):
    """The shortest round trip from town 0. Each episode has new towns in the unit square."""

    def __init__(self, towns: int) -> None:
        self.observation_space = spaces.Box(0, 1, (3 * towns + 2,), np.float64)
        self.action_space = spaces.Discrete(towns)

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        self.places = self.np_random.random((self.action_space.n, 2))
        self.distances = np.linalg.norm(self.places[:, None] - self.places, axis=-1)
        self.visited, self.here = np.arange(len(self.places)) == 0, 0
        return self.observe(), {}

    def observe(self) -> np.ndarray:
        return np.concatenate([self.visited, self.places[self.here], self.places.ravel()])

    def action_masks(self) -> np.ndarray:
        return ~self.visited

    def step(self, action: int) -> Any:
        distance = self.distances[self.here, action]
        self.here = int(action)
        self.visited[action] = True
        finished = bool(self.visited.all())
        if finished:
            distance += self.distances[self.here, 0]
        return self.observe(), -float(distance), finished, False, {}

    def reference(self, observation: np.ndarray) -> int:
        """By Held and Karp's dynamic programme over the towns that are left."""
        left = np.flatnonzero(~self.visited)
        towns, sets = np.arange(len(left)), np.arange(2 ** len(left))
        bits = 1 << towns
        seen = (sets[:, None] & bits) > 0
        between, counts = self.distances[np.ix_(left, left)], seen.sum(axis=1)
        to_go = np.tile(self.distances[left, 0], (len(sets), 1))  # by towns seen, and the last
        for count in reversed(range(1, len(left))):
            layer = sets[counts == count]
            onward = np.where(seen[layer], np.inf, to_go[layer[:, None] | bits, towns])
            to_go[layer] = (between + onward[:, None]).min(axis=2)
        return int(left[np.argmin(self.distances[self.here, left] + to_go[bits, towns])])


class Knapsack(gym.Env):
    """A 0/1 knapsack whose mask is in the observation. An item that does not fit ends it."""

    plan_known = ("sizes", "prices")

    def __init__(self, items: int, room: int) -> None:
        self.items, self.room = items, room
        self.action_space = spaces.Discrete(items)
        self.observation_space = spaces.Dict(
            action_mask=spaces.Box(0, 1, (items,), np.float64),
            free=spaces.Box(0, room, (1,), np.float64),
        )

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        self.sizes = self.np_random.integers(1, 100, self.items)
        self.prices = self.np_random.integers(1, 100, self.items)
        self.free, self.packed = self.room, np.zeros(self.items)
        return self.observe(), {}

    def fitting(self) -> np.ndarray:
        return (self.packed == 0) & (self.sizes <= self.free)

    def observe(self) -> dict[str, np.ndarray]:
        mask = np.where(self.fitting(), 1.0, 0.0)
        return {"action_mask": mask, "free": np.array([float(self.free)])}

    def step(self, action: int) -> Any:
        if not self.fitting()[action]:
            return self.observe(), 0.0, True, False, {}
        self.packed[action] = 1
        self.free -= self.sizes[action]
        return self.observe(), float(self.prices[action]), False, False, {}

    def reference(self, observation: dict[str, np.ndarray]) -> int:
        """By dynamic programming: the last item that raised the best total is in a best load."""
        best, choice = np.zeros(self.free + 1), 0
        for item in np.flatnonzero(observation["action_mask"]):
            size, before = self.sizes[item], best[-1]
            best[size:] = np.maximum(best[size:], best[:-size] + self.prices[item])
            if best[-1] > before:
                choice = int(item)
        return choice


LINES = [(0, 1, 2), (3, 4, 5), (6, 7, 8), (0, 3, 6), (1, 4, 7), (2, 5, 8), (0, 4, 8), (2, 4, 6)]
Board = tuple[int, ...]


def won(board: Sequence[int], side: int) -> bool:
    return any(board[i] == side and board[j] == side and board[k] == side for i, j, k in LINES)


def empty_cells(board: Sequence[int]) -> list[int]:
    return [i for i in range(9) if board[i] == 0]


class TicTacToe(gym.Env):
    """Move second against a random opponent. A win pays 1, and a defeat -1."""

    observation_space = spaces.Box(-1, 1, (9,), np.int64)
    action_space = spaces.Discrete(9)

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        self.board = [0] * 9
        self.board[int(self.np_random.integers(9))] = -1
        return np.array(self.board), {}

    def action_masks(self) -> np.ndarray:
        return np.array(self.board) == 0

    def step(self, action: int) -> Any:
        self.board[int(action)] = 1
        if won(self.board, 1):
            return np.array(self.board), 1.0, True, False, {}
        cells = empty_cells(self.board)
        self.board[cells[self.np_random.integers(len(cells))]] = -1
        lost = won(self.board, -1)
        return np.array(self.board), -float(lost), lost or 0 not in self.board, False, {}

    def reference(self, observation: np.ndarray) -> int:
        board = tuple(observation.tolist())
        return max(empty_cells(board), key=lambda cell: move_value(board, cell))

    def regret(self, observation: np.ndarray, action: int) -> float:
        board = tuple(observation.tolist())
        return board_value(board) - move_value(board, int(action))


def put(board: Board, cell: int, side: int) -> Board:
    return (*board[:cell], side, *board[cell + 1 :])


@functools.cache
def move_value(board: Board, cell: int) -> float:
    """By expectimax."""
    board = put(board, cell, 1)
    if won(board, 1):
        return 1.0
    replies = [put(board, i, -1) for i in empty_cells(board)]
    return sum(-1.0 if won(reply, -1) else board_value(reply) for reply in replies) / len(replies)


def board_value(board: Board) -> float:
    return max((move_value(board, cell) for cell in empty_cells(board)), default=0.0)
