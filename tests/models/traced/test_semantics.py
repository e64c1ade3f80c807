"""Traced Python and NumPy against the real ones: equal to the last bit, unless a test says not."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpr2p_agents.models.traced.errors import UntraceableError
from gpr2p_agents.models.traced.trace import trace

PRELUDE = """
import bisect, itertools, time, types
from scipy import linalg, special
from scipy.spatial.distance import cdist
class Slow:
    @functools.cached_property
    def value(self): return 3.0
class Mode(enum.Enum):
    IDLE, RUN = 0, 1
class Move(enum.IntEnum):
    UP, DOWN, LEFT, RIGHT = range(4)
class Point(typing.NamedTuple):
    x: float
    y: float = 1.0
    def total(self): return self.x + self.y
@dataclasses.dataclass
class Body:
    x: float
    v: float = 0.5
    def __post_init__(self): self.__twice = 2 * self.x
    def __add__(self, other): return Body(self.x + other.x, self.v)
    @property
    def twice(self): return self.__twice
    def push(self, force): self.v += force; self.x += self.v
class Slotted:
    __slots__ = ("x",)
    def __init__(self): self.x = 1.0
def doubled(function):
    @functools.wraps(function)
    def wrapper(*args, **kwargs): return 2 * function(*args, **kwargs)
    return wrapper
@doubled
def shifted(x, by=1.0, *, sign=1): return sign * x + by
def first_above(values, level):
    for i, value in enumerate(values):
        if value > level:
            return i
    return -1
PLUS, MINUS = (lambda x: x + 1), (lambda x: x - 1)
"""
SETUP = """
self.grid, self.table = np.zeros((4, 4), int), np.arange(24.0).reshape(4, 6) ** 2
self.moves = {0: (0, 1), 1: (1, 0), 2: (0, -1), 3: (-1, 0)}
self.walls, self.names = {(0, 1), (2, 2)}, ["a", "b", "c", "d"]
self.prev, self.mode, self.log, self.small = None, Mode.IDLE, [], np.array([100, 3], np.int8)
self.queue, self.body, self.slotted = collections.deque(maxlen=3), Body(1.0), Slotted()
self.bodies, self.stock = [Body(0.0), Body(1.0), Body(2.0), Body(3.0)], {"a": 1, "b": 2.0}
self.stack, self.coins, self.slow = [], {(0, 1), (3, 1), (2, 2)}, Slow()
self.map = np.array([list("SF"), list("HG")])
self.config, self.counts = types.SimpleNamespace(k=2.0, n=0), collections.Counter()
self.history = collections.defaultdict(list)
"""

EXACT = [
    # Types and rounding
    "out = a <= 0.9, float(a) <= 0.9, a == 0.1, a * 0.1, a * np.float64(0.1), a + self.t",
    "self.y += action * 0.1\nself.f += a / 3\nout = *self.y, self.f",
    "v = a\nif v > 0.9: v = 0.9\nout = v * 0.1, v == 0.9, isinstance(v, float)",
    "out = min(max(a, -0.7), 0.7) * 0.3, np.clip(a, -0.7, 0.7) * 0.3",
    "z = np.array([0 if a > 0 else 0.5, 1])\nz[1] = 2.7\nout = z",
    "z = np.array([1, 2])\nif a > 1: z += 0.5\nout = z",
    "self.small += 50\nself.small[1] = k\nout = *self.small, self.small.sum()",
    "out = int(a), round(b), math.floor(a), math.ceil(b), np.round(a, 1), round(float(a), 2)",
    "out = round(2.675 + 0 * float(a), 2), round(0.5 * k), round(float(b) / 4, 1)",
    "out = float(a) // 0.1, float(a) % 0.1, a % -0.3, (k - 2) // 3, (k - 2) % 3, *divmod(k, 2)",
    "out = k & 1, k | 4, k ^ 3, 1 << k, 9 >> k, ~k, ~(a > 0)",
    "out = (a > 0) + (b > 0), bool(a > 0) + bool(b > 0), (a > 0) is True, bool(a > 0) is True",
    "out = a and b, k or 7, not a, 0 < a < b",
    "n = np.sqrt(a)\nout = max(n, 0), max(0, n), np.maximum(0, n), np.argmax([0, n]), np.sign(n)",
    "out = np.where(action > 0, action, 0.1) * 0.3",
    "self.f = np.where(a > 0, self.f, b) * 0.3\nout = self.f",
    # Exceptions
    "out = 1 / float(a)",
    "out = 1 / a",
    "out = math.sqrt(a)",
    "out = [1, 2][k - 1], self.x[k - 4]",
    "out = {0: 1, 2: 5}[k]",
    "assert a < 1.5\nif b > 1.5: raise ValueError(f'{b}')",
    "if a > 0: v = 1\nreward = -np.inf if a > 1 else 0.0",
    "out = self.prev + 1 if a > 1 else 0",
    # Control flow
    "out = first_above(self.x, a)",
    "v = float(a) * 5\nwhile v > 1: v -= 1\nout = v",
    "for i in range(k): out += i * b",
    "out = sum(i * b for i in range(k))",
    "out = len([j for i in range(k) for j in range(3, i, -1) if a * j > 0.5])",
    "out = max((self.table[i, k] * a for i in range(k, 3)), default=-1.0)",
    "for v in self.x:\n  if v > a: break\n  if v > b: continue\n  out += v\nelse: out = 9",
    "n = 0\nwhile True:\n  n += 1\n  if n > k: break\nout = n",
    "match k:\n  case 0 | 1: out = a\n  case Move.LEFT: out = b\n  case _: out = 7",
    "out = sum(1 for v in self.x if v > a), any(v > a for v in self.x)",
    "out = len([v for v in action if v]), {i: v for i, v in enumerate(action)}[k % 2]",
    "out = next((i for i, v in enumerate(self.x) if v > a), -1)",
    "def add(v):\n  nonlocal out\n  out += v\nif a > 0: add(b)\nadd(1)",
    "fs = [lambda: i for i in range(3)]\nout = fs[0]() + (w := a) + w",
    "out = (PLUS if a > 0 else MINUS)(b), shifted(a), shifted(a, 2, sign=-1)",
    "first, *rest = self.x + a\nout = rest",
    # Aliases and views
    "v = self.x[:2]\nv += action\nself.x[::-1][0] = a\nout = self.x",
    "v = self.x if a > 0 else self.y\nv[0] += 1\nout = *self.x, *self.y",
    "v, w = np.asarray(self.x), np.array(self.x)\nv[0] += 1\nw[1] += 1\nout = self.x",
    "v = self.x[[0, 1]]\nv[0] = a\nself.table.T[0, 1] = b\nout = *self.x, self.table[1, 0]",
    "self.grid[k][1] += 1\nself.grid[1, k] -= 2\nout = self.grid",
    "row = self.table[k]\nself.table[:, 0] += 1\nout = row",
    "v = [1, 2, 3]\nfor i, w in enumerate(v):\n  v[-1] += a\n  out += w",
    "v = action.copy()\nv[v > 0] = 0\nv[v < -1] *= -1\nout = *v, action[action > 0].sum()",
    "action[0] = 5\nout = action",
    # State of changing form
    "out = 0 if self.prev is None else a - self.prev\nself.prev = a",
    "if hasattr(self, 'late'): out = self.late\nif a > 1: self.late = b",
    "if self.t > 5 and a > 0: self.gain *= 2\nout = self.gain",
    "if a > 1: self.mode = Mode.RUN\nelif a < -1: self.mode = Mode(0)\nout = self.mode is Mode.RUN",
    "self.queue.append(float(a))\nout = sum(self.queue), len(self.queue), self.queue[0]",
    "self.log.append((a, 'text'))\nprint('step', a)\nself.note = f'{a:.2f}'",
    "self.stock['a' if a > 0 else 'b'] += 1\nout = list(self.stock.values())",
    "self.x = (a, b, 1) if a > 0 else np.array(self.x) * 0.5\nout = self.x",
    # Objects and tables
    "self.body.push(a)\nself.slotted.x += b\nout = self.body.x, self.body.twice, self.slotted.x",
    "self.body = self.body + Body(float(a))\nout = self.body.x, self.body.twice",
    "self.bodies[k].push(1.0)\nout = [body.x for body in self.bodies]",
    "out = min(self.bodies, key=lambda body: abs(body.x - a)).x, *sorted([a, b, 0.5])",
    "p = Point(a)._replace(y=b)\nout = p.total(), p.x, Point(b).y",
    "out = *self.moves[k], self.moves[k] in self.walls, self.moves.get(k + 2, (9,))[0]",
    "out = self.names[k] == 'b', self.names[k] in 'ab', self.map[k // 2, k % 2] == 'H'",
    "out = self.table[k, k + 1], self.table[k][-k], *self.table[:, k], *self.x[[k % 3, 0]]",
    "out = self.table[0, 2 * k : 2 * k + 3].sum(), sum(self.x[:k])",
    "out = self.x[max(0, k - 2) : k].sum()",
    "out = Move(k) == Move.UP, Move(k).value, k == Move.RIGHT, (1, 2).index(k % 2 + 1)",
    "self.stack.append(b)\nif len(self.stack) > 3: self.stack.pop(0)\nout = sum(self.stack)",
    "self.log.append(a)\nself.note = sum(self.log) / len(self.log), time.time() - 1\nout = b",
    "if (k, 1) in self.coins: self.coins.remove((k, 1))\nout = len(self.coins), not self.coins",
    "self.coins.discard((k, 1))\nout = sum(x for x, _ in self.coins)",
    "v = [a, b, 3, 4]\nout = v.pop(k - 2)\ndel v[k % 3]\nv.remove(3)\nout = out, *v",
    "out = self.slow.value + a",
    "out = functools.reduce(max, filter(lambda v: v < 1, itertools.chain(action, [0])))",
    "self.config.n += 1\nout = self.config.k * a + self.config.n",
    "self.config = types.SimpleNamespace(k=self.config.k + a)\nout = self.config.k",
    "new = Slotted()\nnew.x = self.slotted.x + a\nself.slotted = new\nout = new.x",
    "out = min([(abs(a), 0), (abs(b), 1)])[1], (k, a) <= (1, b), (k,) < (1, 0)",
    "u, v = (2 * w for w in action)\nout = u - v, *np.fromiter((3 * w for w in action), int)",
    "c = copy.deepcopy([self.x, {'y': self.y}])\nc[1]['y'][0] = a\nout = *c[1]['y'], *self.y",
    "out = bisect.bisect([-1, 0, 0.5], a), bisect.bisect_left([-1, 0, 0.5], a)",
    "import math as m\nfrom numpy import floor\nout = m.fabs(a), floor(b)",
    "out = callable(self.step), callable(self.f), callable(self.x), callable(None), callable(abs)",
    "m = np.outer(self.x, self.x)\nnp.fill_diagonal(m, action)\nout = m",
    "out = *np.insert(self.x, -1, b), *np.insert(self.y, 0, action)",
    # Logs
    "out = self.log[-1] if self.log else 7\nif a > 0: self.log.append(b)",
    "self.log += [a, b]\nout = len(self.log), sum(self.log[-4:-1]), isinstance(self.log, list)",
    "self.log.append(None if a > 0 else 1)\nout = self.log[-1] is None",
    "self.log.append(a)\nout = len(self.log)\nif len(self.log) > 3: self.log = []",
    "self.log.append(a)\nself.log = self.log[-3:]\nout = sum(self.log)",
    "self.counts[k] += 1\nself.history['a'].append(a)\nself.note = dict(self.counts)\nout = b",
    # Masks
    "m = self.table + 99 * a < 50\nout = self.table[m].sum(), len(self.table[m]), m.sum()",
    "m = self.table[0] > a * 9\nout = self.table[:, m].sum(1), self.table[1, m].sum() + np.ones(4)",
    "m = self.x > a\nself.x[m] -= np.arange(3)[m] * b\nself.x[~m] += 0.25\nout = self.x",
    "self.table[self.table[:, 0] > a * 40] = np.arange(6) * b\nout = self.table",
    "self.table[:, self.table[0] > a * 9] *= -1\nout = self.table",
    "self.x[self.x > a] = action\nout = self.x",
    "out = np.flatnonzero(self.x > a)[-1], (np.argwhere(self.table < 9 * b) + 1).sum()",
    "i, j = np.where(self.table[:2, :2] > 20 * a)\nself.grid[i, j] += 1\nout = self.grid",
    "self.table[[k, 1]] = [[a], [b]]\nself.x[[k % 3, 0]] = action\nout = *self.x, *self.table.flat",
    "terminated, truncated = a > 1 or self.x[0] < b, self.t % 3 == k",
    # NumPy
    "v = np.arange(1, 151) * 0.1 * a\nout = v.sum(), v[:10].mean(), v[:21].var()",
    "m = np.arange(1, 91).reshape(9, 10) * 0.1 * a\nout = m.sum(), *m.sum(0), *m.sum(1)",
    "out = sum([0.1 * float(a)] * 10), sum([0.1 * np.float64(a)] * 10)",
    "v = np.float32(self.y)\nv *= 0.5\nw = np.float64(self.y)\nw += a\nout = *self.y, *w",
    "v = np.uint8([200, 150, k, 50])\nout = np.average(v, weights=v[::-1])",
    "out = np.argsort(np.array([k, 1, 2, 1]), kind='stable')",
    "self.table.T.flat[k + 1] += b\nv = self.table.flat[:2]\nv[0] = 9\nout = self.table.flat[:9]",
    "self.grid.reshape(-1)[k + 3] += 1\nout = self.grid",
    "out = isinstance(np.uint8([k, 1]).sum(), np.uint64), np.uint8([k, 255]).sum()",
    "out = *np.r_[a, self.y, 0.1], *np.c_[action, self.y].flat",
    "out = *np.pad(action, 1), *np.pad(action, (2, 1), 'edge')",
    "out = *np.argsort(self.x * 1.01 - [a, b, 0]), np.median(self.x * a), np.ptp(action)",
    "out = np.select([action > 1, action > 0], [action, -action], 7), np.isin([k, 9], [1, 2])",
    "out = *np.unravel_index(k + 2, (2, 3)), np.ravel_multi_index((k, 1), (3, 2))",
    "out = np.divide(self.y, action, out=np.zeros(2), where=action != 0)",
    "out = math.fsum(action), *np.linspace(0, self.gain, 3)",
    "out = np.sum(action * 0.1, dtype=float), np.reciprocal(a)",
    "out = np.concatenate([self.y, [a], np.append(self.x, b), np.roll(action, 1)]) * 0.1",
    "out = np.stack([action, self.y]).T.reshape(-1)[::-1], np.diag(action).ravel()",
    "out = *np.cumsum(action), *np.sort(self.x * a), *np.diff(self.x * a)",
    "out = np.digitize(a, [-1, 0, 1]), np.searchsorted(np.arange(3), b), np.count_nonzero(action)",
    "out = np.array_equal(action, [0, 1]), np.allclose(a, 0.1), np.all(action > 0), 1 in action",
    "np.clip(self.x + a, -1, 1, out=self.x)\nout = self.x.tolist() + [b.item()]",
    "out = np.nan_to_num(np.log(action * 0 + (action > 0)) * action, nan=3.0)",
    "out = np.zeros_like(action) + np.full(2, a) + np.ones(2, 'f') + action.astype(int)",
]
CLOSE = [
    "out = np.sin(a), math.cos(b), np.exp(a), math.atan2(a, b), np.tanh(b), np.hypot(a, b), 2**a",
    "out = math.log(a), math.asin(b), float(a) ** 1.5",
    "out = np.linalg.norm(action), np.linalg.norm(self.x * a, 1), math.dist(action, self.y)",
    "m = self.table[:2, :3] * 0.01\nself.x = np.tanh(m.T @ action + self.x)\nout = self.x",
    "out = *np.cross(self.x, [a, b, 1]), self.x.dot(self.x), *np.outer(action, self.y).ravel()",
    "out = np.einsum('i,i', action, self.y), np.polyval([1, 2, 3], a), np.trace(self.table * a)",
    "m = np.array([[a, 3.0], [2.5, b]])\nout = np.linalg.solve(m, self.y)",
    "out = np.linalg.inv(np.array([[a, 3.0], [2.5, b]]))",
    "m = self.table * a\nout = m.mean(), m.std(), *m.max(axis=1), *m.sum(0), np.prod(action)",
    "out = np.interp(a, [-1, 0, 1.5], [3, -1, 2]), np.deg2rad(b), math.erf(a)",
    "out = np.average(action, weights=[1, 3]), action.std(ddof=1), np.linalg.norm(action, 3)",
    "out = *special.softmax(action), special.expit(a)",
    "out = *np.convolve(action, self.x), *np.convolve([1, 2, 3, 4], self.table[0] * a, 'same')",
    "out = np.convolve(self.table[0], self.x * b, 'valid')",
    "out = *cdist([action], self.table[:, :2]).flat, *cdist([action], [self.y], 'cityblock')[0]",
    "out = linalg.expm(np.eye(2)) @ action",
]


@pytest.mark.parametrize("body", EXACT)
def test_a_traced_snippet_equals_the_real_one(snippet, follow, body):
    follow(snippet(body, SETUP, PRELUDE))


@pytest.mark.parametrize("body", CLOSE)
def test_library_functions_agree_but_for_rounding(snippet, follow, body):
    follow(snippet(body, SETUP, PRELUDE), tolerance=3e-6)


VARIABLES = ["self.f", "self.x[0]", "self.y[1]", "out", "self.x[k % 3]", "self.gain"]
LEAVES = [*VARIABLES, "a", "b", "k", "self.t", "0.1", "0.9", "2", "np.float32(0.3)"]
FORMS = [
    *(f"({{}} {operator} {{}})" for operator in "+-*/%"),
    *(f"{name}({{}}, {{}})" for name in ("min", "max", "np.maximum")),
    *(f"{name}({{}} - {{}})" for name in ("abs", "float", "np.float32", "np.floor")),
    "({0} if {0} < {1} else -{1})",
    "np.array([{}, {}]).sum()",
]
EXPRESSIONS = st.recursive(
    st.sampled_from(LEAVES),
    lambda inner: st.builds(str.format, st.sampled_from(FORMS), inner, inner),
    max_leaves=4,
)
CONDITIONS = st.builds(
    "{} {} {}".format, EXPRESSIONS, st.sampled_from(["<", ">=", "==", "!="]), EXPRESSIONS
)
ASSIGNMENTS = st.builds(
    "{} {} min(max({}, -9), 9.5)".format,
    st.sampled_from(VARIABLES),
    st.sampled_from(["=", "+=", "-="]),
    EXPRESSIONS,
)


def nested(inner):
    block = st.lists(inner, min_size=1, max_size=2).map(
        lambda parts: "\n".join(parts).replace("\n", "\n  ")
    )
    return st.one_of(
        st.builds("if {}:\n  {}\nelse:\n  {}".format, CONDITIONS, block, block),
        st.builds("if {} and {}:\n  {}".format, CONDITIONS, CONDITIONS, block),
        st.builds("for _ in range(2):\n  {}\n  if {}: break".format, block, CONDITIONS),
    )


@settings(max_examples=40)
@given(st.lists(st.recursive(ASSIGNMENTS, nested, max_leaves=3), min_size=2, max_size=4))
def test_generated_envs_are_traced_to_the_last_bit(snippet, follow, statements):
    body = "\n".join(["if b > -1.5:", *statements]).replace("\n", "\n  ")
    follow(snippet(body + "\nout = out, self.f, self.gain, *self.x, *self.y"), n_steps=20)


@settings(max_examples=15)
@given(st.lists(st.recursive(ASSIGNMENTS, nested, max_leaves=2), min_size=1, max_size=2))
def test_generated_envs_agree_in_machine_code_on_a_branch_that_no_check_reaches(
    snippet, statements
):
    body = "\n".join(["if b == 0.3:", *statements]).replace("\n", "\n  ")
    env = snippet(body + "\nout = out, self.f, self.gain, *self.x, *self.y")
    traced = trace(env, env.action_space, max_rounds=16)
    (reading, params), simulator = traced.read(env), traced.factory()
    simulator.restore((reading.state, params), 0)
    for action in np.float32([(0.9, 0.3), (1, 1), (-1.7, 0.3), (0, 0.3), (0.1, 0.3)]):
        observation, reward, *_ = simulator.step(action)
        try:
            with np.errstate(all="ignore"):
                real = env.step(action)[0]
        except (ArithmeticError, ValueError):
            assert np.isnan(reward)
            return
        np.testing.assert_array_equal(observation, real)


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ("c = copy.deepcopy([self.x, self.x])\nc[0][0] = a\nout = c[1]", "one part twice"),
        ("d = {}\nd['u' if a > 0 else 'v'] = 1\nd.update(v=2, u=3)\nout = *d.values(),", "order"),
        ("if a > 0: self.stock['a'] = self.stock.pop('a')\nout = self.stock['a']", "order"),
        ("v = filter(lambda w: w > self.f, action)\nself.f = a\nout = sum(v)", "`filter`"),
        ("out = (lambda v: sum(v) + sum(v))(w for w in action)", "generator expression"),
        ("m = self.table.T * 2\nm.ravel()[0] = a\nout = m", "transposed"),
        ("m = self.table[:, [0, 2]]\nm.ravel()[0] = a\nout = m", "transposed"),
        ("out = (self.table.T * a).ravel('K')", "in memory"),
        ("self.log.append(self.x)\nv = self.log[-1]\nv += a\nout = self.x", "grows without limit"),
        ("self.counts[k] += 1\nout = self.counts[0]", "`counts`"),
    ],
)
def test_what_only_a_rare_branch_might_get_wrong_is_refused_unchecked(snippet, body, cause):
    env = snippet(body, SETUP, PRELUDE)
    with pytest.raises(UntraceableError, match=cause):
        trace(env, env.action_space, max_rounds=16)
