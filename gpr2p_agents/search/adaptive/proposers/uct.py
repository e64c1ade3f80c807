"""UCT (Kocsis and Szepesvári, 2006) for few discrete actions, on a graph of observations.

Equal observations share a node, and values are backed up by value iteration on the sampled
transitions. Its candidate is a table of the best actions, so it has an answer to whatever happens.
Where the state is partly unknown, a node also holds the history, as in POMCP (Silver and Veness,
2010), but not its order: evidence of something fixed adds up in any order.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpr2p_agents.jit import inline, kernel
from gpr2p_agents.search.adaptive.candidates import Candidate, Table
from gpr2p_agents.search.adaptive.rollouts.batch import Trajectories
from gpr2p_agents.search.adaptive.rollouts.control import key_after, key_of, slot_of
from gpr2p_agents.search.adaptive.simulation import CALL, NUMBER, Simulation
from gpr2p_agents.search.layout import HIGH, LOW, allowed
from gpr2p_agents.search.protocols import RULED_OUT, RUNNING, TRUNCATED
from gpr2p_agents.search.streams import bits_at

_ENDED = -1  # in place of a next node


class Graph(NamedTuple):
    """Up to S nodes with A actions each, and up to E edges. A pair is node × A + action."""

    options: np.ndarray  # (A, D)
    by_history: bool
    sizes: np.ndarray  # the nodes and the edges in use
    keys: np.ndarray  # (2S,) a hash table of the nodes
    nodes: np.ndarray  # (2S,) each slot's
    slots: np.ndarray  # (S,) each node's
    visits: np.ndarray  # (S × A,); -1 where a mask rules the action out
    rewards: np.ndarray  # (S × A,) summed
    edge_keys: np.ndarray  # (2E,) a hash table of the edges
    edge_numbers: np.ndarray  # (2E,)
    edges: np.ndarray  # (E, 3) the pair, the next node, the count

    @classmethod
    def empty(cls, options: np.ndarray, by_history: bool, n_nodes: int) -> "Graph":
        n_pairs, n_edges = n_nodes * len(options), 8 * n_nodes
        return cls(
            options=options,
            by_history=by_history,
            sizes=np.zeros(2, np.int64),
            keys=np.zeros(2 * n_nodes, np.uint64),
            nodes=np.zeros(2 * n_nodes, np.int64),
            slots=np.zeros(n_nodes, np.int64),
            visits=np.zeros(n_pairs),
            rewards=np.zeros(n_pairs),
            edge_keys=np.zeros(2 * n_edges, np.uint64),
            edge_numbers=np.zeros(2 * n_edges, np.int64),
            edges=np.zeros((n_edges, 3), np.int64),
        )


@dataclass
class Uct:
    name = "uct"

    most_actions: int = 32
    most_nodes: int = 2**13
    """A power of two. A full graph is begun anew from the root."""
    first_efforts: tuple[float, float] = (0.0, 1.5)
    """Without noise one plan does as well as a table, and takes fewer steps."""
    depth: int = 200
    exploration: float = 1.0
    """UCT's weight C, in standard deviations of the sampled values."""
    randomness: float = 0.3
    """The largest share of uniform actions in a rollout, since a batch shares one table."""

    def __post_init__(self) -> None:
        self._graph: Graph | None = None

    def propose(self, sim: Simulation) -> Iterator[Candidate]:
        options = sim.all_actions(self.most_actions)
        if options is None:
            return
        by_history, graph = not sim.is_state_known, self._graph
        if graph is None or is_full(graph):
            graph = self._graph = Graph.empty(options, by_history, self.most_nodes)
        depth = min(self.depth, sim.reach)
        price = NUMBER * (60 + 10 * len(sim.features) + 3 * len(options))  # of adding a step
        nothing = np.zeros((depth, options.shape[1]))
        while True:
            sim.budget.charge(2 * CALL + NUMBER * graph.sizes[0] * len(options) * 10)
            sweep = 10 * NUMBER * (graph.sizes[1] + 1)
            most_sweeps = int(np.clip(sim.budget.most / sim.budget.steps_for(sweep) / 3, 1, depth))
            values, sweeps = action_values(graph, sim.gamma, most_sweeps)
            sim.budget.overdraw(sweeps * sweep)
            if graph.sizes[0]:
                yield Candidate(nothing, handover=0, table=_table(graph, values, 0.0))
            if is_full(graph):
                return
            explorer = Candidate(nothing, handover=0, table=_table(graph, values, self.exploration))
            size = max(int(sim.batch_size(depth) / (1 + sim.budget.steps_for(price))), 1)
            noise = np.maximum(self.randomness * sim.rng.random(size) ** 2, 1e-9)
            scenarios = sim.scenarios(size)
            played = sim.play(explorer, depth, scenarios, noise=noise, guided=False, record=True)
            played.returns(sim.gamma)  # refuses NaN
            sim.budget.overdraw(price * played.lengths.sum())
            add_samples(graph, sim.layout, played, np.uint64(by_history) * sim.history_key)


def _table(graph: Graph, values: np.ndarray, exploration: float) -> Table:
    actions = np.zeros((len(graph.keys), graph.options.shape[1]))
    actions[graph.slots[: graph.sizes[0]]] = graph.options[_choices(graph, values, exploration)]
    return Table(graph.keys.copy(), actions, graph.by_history)


@inline
def is_full(graph: Graph) -> bool:
    return graph.sizes[0] + 2 > len(graph.slots) or graph.sizes[1] == len(graph.edges)


@functools.partial(kernel, _nrt=False)  # counting references would take most of its time
def add_samples(
    graph: Graph, layout: np.ndarray, played: Trajectories, history_key: np.uint64
) -> None:
    for b, length in enumerate(played.lengths):
        earlier = history_key
        key = key_of(earlier, played.features[b, 0])
        for t in range(length):
            if is_full(graph):
                return
            action, has_ended = played.actions[b, t], t == length - 1 and played.ends[b] != RUNNING
            option = 0
            for d in range(len(action)):
                option = option * int(layout[HIGH, d] - layout[LOW, d] + 1) + int(
                    action[d] - layout[LOW, d]
                )
            pair = _node(graph, key, layout, played.masks[b, t]) * len(graph.options) + option
            if graph.by_history:
                earlier = key_after(earlier, played.features[b, t], action)
            key, following = key_of(earlier, played.features[b, t + 1]), _ENDED
            if not has_ended:
                following = _node(graph, key, layout, played.masks[b, t + 1])
            elif played.ends[b] == TRUNCATED and not graph.by_history:
                # A time limit need not be part of the state, which may go on at other times.
                slot = slot_of(graph.keys, key)
                following = graph.nodes[slot] if graph.keys[slot] else _ENDED
            graph.visits[pair] = max(graph.visits[pair], 0.0) + 1
            graph.rewards[pair] += max(played.rewards[b, t], RULED_OUT)
            _count_edge(graph, pair, following)


@inline
def _node(graph: Graph, key: np.uint64, layout: np.ndarray, mask: np.ndarray) -> int:
    slot, options = slot_of(graph.keys, key), graph.options
    if not graph.keys[slot]:
        node = graph.sizes[0]
        graph.keys[slot], graph.nodes[slot], graph.slots[node] = key, node, slot
        graph.sizes[0] += 1
        for a in range(len(options)):
            for d in range(options.shape[1]):
                if allowed(layout, d, options[a, d], mask) != options[a, d]:
                    graph.visits[node * len(options) + a] = -1
    return graph.nodes[slot]


@inline
def _count_edge(graph: Graph, pair: int, following: int) -> None:
    key = bits_at(pair * (len(graph.slots) + 1) + following + 1, 0) | np.uint64(1 << 63)
    slot = slot_of(graph.edge_keys, key)
    if not graph.edge_keys[slot]:
        edge = graph.sizes[1]
        graph.edge_keys[slot], graph.edge_numbers[slot] = key, edge
        graph.edges[edge, 0], graph.edges[edge, 1] = pair, following
        graph.sizes[1] += 1
    graph.edges[graph.edge_numbers[slot], 2] += 1


@kernel
def action_values(graph: Graph, gamma: float, steps: int) -> tuple[np.ndarray, int]:
    """(nodes, A) with so many steps left, NaN where untried; and the sweeps that it took."""
    n_nodes, n_options = graph.sizes[0], len(graph.options)
    visits, edges = graph.visits[: n_nodes * n_options], graph.edges[: graph.sizes[1]]
    values, totals, sweep = np.zeros(n_nodes + 1), np.zeros(len(visits)), 0  # the last is _ENDED's
    tried = np.flatnonzero(visits > 0)
    owners, weights = tried // n_options, 1 / visits[tried]
    best = np.zeros(n_nodes + 1)
    for sweep in range(steps):  # noqa: B007
        for pair in tried:
            totals[pair] = graph.rewards[pair]
        for e in range(len(edges)):
            totals[edges[e, 0]] += gamma * edges[e, 2] * values[edges[e, 1]]
        for k, pair in enumerate(tried):
            value, node = totals[pair] * weights[k], owners[k]
            best[node] = value if k == 0 or owners[k - 1] != node else max(best[node], value)
        change = largest = 0.0
        for node, value in enumerate(best):
            change, largest = max(change, abs(value - values[node])), max(largest, abs(value))
            values[node] = value
        if change <= 1e-6 * largest:
            break
    for k, count in enumerate(visits):
        totals[k] = totals[k] / count if count > 0 else np.nan
    return totals.reshape(n_nodes, n_options), sweep + 1


@kernel
def _choices(graph: Graph, values: np.ndarray, exploration: float) -> np.ndarray:
    """Each node's action of the highest upper bound. To explore, an untried one comes first."""
    visits = graph.visits[: values.size].reshape(values.shape)
    choices = np.zeros(len(values), np.int64)
    spread = np.nanstd(np.maximum(values, 1e-20 * RULED_OUT)) if values.size else 0.0
    weight = exploration * (spread or 1.0)
    for node in range(len(values)):
        total, highest = 1.0, -np.inf
        for count in visits[node]:
            total += max(count, 0.0)
        for a, count in enumerate(visits[node]):
            if count > 0:
                score = values[node, a] + weight * np.sqrt(np.log(total) / count)
            else:
                score = np.inf if exploration and count == 0 else -np.inf
            if score > highest:
                choices[node], highest = a, score
    return choices
