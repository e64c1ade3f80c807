"""Third-party simulators, held to a twin that is never planned in.

`make test-simulators` also runs the tests that take seconds each or need another MuJoCo.
"""

import copy
import gc
import importlib
import os

import cloudpickle
import gymnasium as gym
import numpy as np
import pytest

from gpr2p_agents import RootParallelMCTSAgent
from gpr2p_agents.models.clone import CloneError, CloneModel

os.environ.setdefault("MUJOCO_GL", "disable")
os.environ.setdefault("SDL_VIDEODRIVER", "dummy")
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::DeprecationWarning")

SMALL = {"n_trees": 2, "n_trials": 3, "horizon": 2, "seed": 0, "model": "clone"}
heavy = pytest.mark.skipif(
    not os.environ.get("GPR2P_HEAVY_SIMULATORS"), reason="under `make test-simulators` only"
)


def make(package, env_id, **options):
    module = importlib.import_module(package)
    if package == "robosuite":
        from robosuite.wrappers import GymWrapper

        blind = {"has_offscreen_renderer": False, "use_camera_obs": False}
        return GymWrapper(module.make(env_id, robots="Panda", seed=0, **blind))
    env = gym.make(env_id, **options)
    if package == "panda_gym":
        env.unwrapped.sim.physics_client.setPhysicsEngineParameter(deterministicOverlappingPairs=1)
    return env


def at_random(env, _):
    return env.action_space.sample()


def into_the_block(env, observation):
    return (observation[2:4] + (env.action_space.sample() - 256) / 6).clip(0, 512).astype("f4")


def into_the_cube(env, observation):
    numbers = observation["observation"]
    toward = np.append(np.clip(15 * (numbers[7:10] - numbers[:3]), -1, 1), 0)
    return (0.7 * toward + 0.3 * env.action_space.sample()).astype("f4")


def case(package, env_id, policy=at_random, n_steps=12, marks=(), **options):
    return pytest.param(package, env_id, options, policy, n_steps, id=env_id, marks=marks)


CASES = [
    case("shimmy", "dm_control/cheetah-run-v0"),
    case("shimmy", "dm_control/walker-walk-v0"),
    case("shimmy", "dm_control/ball_in_cup-catch-v0"),
    case("shimmy", "dm_control/finger-spin-v0"),
    case("shimmy", "dm_control/cartpole-swingup-v0", lambda *_: np.ones(1), n_steps=40),
    case("shimmy", "dm_control/reach_site_features-v0", n_steps=2, marks=heavy),
    case("panda_gym", "PandaPickAndPlace-v3", into_the_cube, n_steps=4),
    case("ale_py", "ALE/Breakout-v5", repeat_action_probability=0.0),
    case(
        "ale_py",
        "ALE/Freeway-v5",
        marks=heavy,
        repeat_action_probability=0.0,
        mode=3,
        obs_type="ram",
    ),
    case("gym_pusht", "gym_pusht/PushT-v0", into_the_block, n_steps=20),
    case("minigrid", "MiniGrid-DoorKey-8x8-v0"),
    case("highway_env", "highway-fast-v0", lambda *_: 4, n_steps=1, marks=heavy),
    case("gym_electric_motor", "Cont-CC-PermExDc-v0", lambda *_: np.full(1, 0.01), n_steps=2),
    case("gymnasium_robotics", "FetchPush-v4", marks=heavy),
    case("metaworld", "Meta-World/MT1", marks=heavy, env_name="push-v3", seed=0),
    case("robosuite", "Lift", n_steps=3, marks=heavy),
]


def assert_same(ours, theirs):
    """Observations and flags bit for bit; rewards but for the order of a sum."""
    np.testing.assert_equal((ours[0], *ours[2:4]), (theirs[0], *theirs[2:4]))
    assert ours[1] == pytest.approx(theirs[1], rel=1e-12, abs=1e-12)


@pytest.mark.parametrize(("package", "env_id", "options", "policy", "n_steps"), CASES)
def test_clones_foretell_the_env_and_leave_it_as_its_twin(
    package, env_id, options, policy, n_steps
):
    env, twin = (make(package, env_id, **options) for _ in range(2))
    env.action_space.seed(0)
    observation, _ = env.reset(seed=1)
    twin.reset(seed=1)
    model, factory, n_compared = CloneModel(env), None, 0
    for _ in range(3):
        state = model.root(observation)
        if model.factory is not factory:
            factory = model.factory
            simulator = cloudpickle.loads(cloudpickle.dumps(factory))()
        state = cloudpickle.loads(cloudpickle.dumps(state))
        simulator.restore(state, 0)
        simulator.step(env.action_space.sample())
        simulator.restore(state, 0)
        for step in range(n_steps):
            action = policy(env, observation)
            cloned = copy.deepcopy(simulator.step(action))
            if step % 3 == 0:
                simulator.restore(simulator.snapshot(), 0)
            simulator.release()
            real = env.step(action)
            assert_same(real, twin.step(action))
            observation = real[0]
            if package == "gym_electric_motor":  # Its reference is random, and its motor is not.
                np.testing.assert_equal(cloned[0][0], observation[0])
            else:
                assert_same(cloned, real)
            n_compared += 1
            if any(real[2:4]):
                observation, _ = env.reset(seed=2)
                twin.reset(seed=2)
                break
    assert n_compared >= 3
    del model, simulator, factory, state
    gc.collect()
    assert_same(env.step(action), twin.step(action))


@heavy
def test_pybullet_dynamics_changed_between_decisions_reach_the_plan():
    env = make("panda_gym", "PandaReachDense-v3")
    model = CloneModel(env)
    observation, _ = env.reset(seed=0)
    model.root(observation)
    client = env.unwrapped.sim.physics_client
    client.setGravity(30, 0, -20)
    client.changeDynamics(0, 5, mass=40.0)
    state, simulator = model.root(observation), model.factory()
    simulator.restore(state, 0)
    action = np.ones(3, "f4")
    assert_same(simulator.step(action), env.step(action))


@heavy
def test_pybullet_contacts_in_bullets_own_order_are_planned_with_a_warning():
    importlib.import_module("panda_gym")
    env, twin = gym.make("PandaSlide-v3"), gym.make("PandaSlide-v3")
    env.action_space.seed(0)
    model = CloneModel(env)
    observation, _ = env.reset(seed=1)
    twin.reset(seed=1)
    with pytest.warns(RuntimeWarning, match="deterministicOverlappingPairs=1"):
        for _ in range(6):
            model.root(observation)
            toward = observation["achieved_goal"] - observation["observation"][:3]
            model.note_action(action := np.clip(15 * toward, -1, 1).astype("f4"))
            assert_same(real := env.step(action), twin.step(action))
            observation = real[0]


def test_a_pybullet_motor_left_running_is_refused_with_a_remedy_that_works():
    import pybullet_data
    from pybullet_utils.bullet_client import BulletClient

    class Cart(gym.Env):
        action_space = gym.spaces.Box(-1, 1, (1,))
        observation_space = gym.spaces.Box(-np.inf, np.inf, (2,), float)

        def __init__(self):
            self.client, self.speed, self.always_sets_motor = BulletClient(), 0.0, False
            self.client.loadURDF(f"{pybullet_data.getDataPath()}/cartpole.urdf")

        def reset(self, *, seed=None, options=None):
            return np.zeros(2), {}

        def step(self, action):
            self.speed = float(action[0]) if action[0] > 0 else self.speed
            if action[0] > 0 or self.always_sets_motor:
                mode = self.client.VELOCITY_CONTROL
                self.client.setJointMotorControl2(0, 0, mode, targetVelocity=self.speed, force=1e4)
            self.client.stepSimulation()
            return np.array(self.client.getJointState(0, 0)[:2]), 0.0, False, False, {}

    env = Cart()
    observation, _ = env.reset()
    with pytest.raises(CloneError, match=r"motor targets.*in each step"):
        CloneModel(env).root(observation)
    env.always_sets_motor = True
    model = CloneModel(env)
    for action in np.array([[0.5], [-1.0]]):
        state, simulator = model.root(observation), model.factory()
        simulator.restore(state, 0)
        assert_same(simulator.step(action), real := env.step(action))
        observation = real[0]


def test_a_step_that_observes_rendered_frames_is_refused_as_such():
    env = make("gym_pusht", "gym_pusht/PushT-v0", obs_type="pixels")
    with pytest.raises(CloneError, match="rendered frames"):
        CloneModel(env).root(env.reset(seed=0)[0])


def test_sticky_actions_are_as_frequent_in_a_plan_and_are_not_foreseen():
    env = make("ale_py", "ALE/Freeway-v5", frameskip=1, obs_type="ram")
    up, down, height = 1, 2, 14  # the last is the place in RAM of the chicken's
    model = CloneModel(env)
    observation, _ = env.reset(seed=0)
    for _ in range(12):
        model.root(observation)
        model.note_action(up)
        observation, *_ = env.step(up)
    state, simulator = model.root(observation), model.factory()
    moves = []
    for seed in range(200):
        simulator.restore(state, seed)
        simulator.step(down)
        moves.append(int(simulator.layers[-1].ale.held[0] == env.unwrapped._action_set[up].value))
        assert simulator.drew()
    assert model.stochastic and observation[height] > 6
    assert 30 <= sum(moves) <= 70


def test_pymunk_joints_and_stacks_are_exact():
    import pymunk

    class Pile(gym.Env):
        action_space = gym.spaces.Box(-1, 1, (2,))
        observation_space = gym.spaces.Box(-np.inf, np.inf, (10, 2), float)

        def reset(self, *, seed=None, options=None):
            self.bodies = [pymunk.Body(1, 20) for _ in range(10)]
            self.space = space = pymunk.Space()
            space.gravity = 0, -90
            space.add(pymunk.Segment(space.static_body, (-99, 0), (99, 0), 1))
            for i, body in enumerate(self.bodies):
                body.position = 7 * (i % 3) + i / 5, 6 + 7 * (i // 3)
                space.add(body, box := pymunk.Poly.create_box(body, (6, 6)))
                box.friction = 0.5
            a, b, c, d, *_ = self.bodies
            space.add(pymunk.PinJoint(a, b), pymunk.PivotJoint(b, c, (10, 6)))
            space.add(pymunk.SlideJoint(c, d, (0, 0), (0, 0), 0, 17), pymunk.GearJoint(a, d, 0, 1))
            space.add(pymunk.RotaryLimitJoint(a, b, 0, 0.1), pymunk.SimpleMotor(b, c, 1))
            space.add(pymunk.GrooveJoint(*self.bodies[4:6], (0, 0), (9, 0), (0, 0)))
            space.add(pymunk.RatchetJoint(*self.bodies[6:8], 0, 0.1))
            return self.step(np.zeros(2))[0], {}

        def step(self, action):
            for _ in range(5):
                self.bodies[0].force = tuple(300.0 * action)
                self.space.step(0.01)
            return np.array([body.position for body in self.bodies]), 0.0, False, False, {}

    env = Pile()
    env.action_space.seed(0)
    model = CloneModel(env)
    observation, _ = env.reset()
    for _ in range(6):
        state, simulator = model.root(observation), model.factory()
        for _ in range(5):
            simulator.restore(state, 0)
            real = env.step(action := env.action_space.sample())
            assert_same(simulator.step(action), real)
            state, observation = simulator.snapshot(), real[0]


@heavy
@pytest.mark.slow
def test_every_backend_gives_the_same_values():
    envs = [
        make("shimmy", "dm_control/walker-walk-v0"),
        make("panda_gym", "PandaPushDense-v3"),
        make("ale_py", "ALE/Pong-v5", obs_type="ram"),
        make("gym_pusht", "gym_pusht/PushT-v0"),
    ]
    observations = [env.reset(seed=0)[0] for env in envs]

    def values(backend):
        found = []
        n_workers = 2 if backend == "thread" else 1  # A process takes seconds to import them all.
        with RootParallelMCTSAgent(envs[0], backend=backend, n_workers=n_workers, **SMALL) as agent:
            for env, observation in zip(envs, observations, strict=True):
                agent.set_env(env)
                found.append(agent.plan(observation).statistics.values)
        return found

    serial = values("serial")
    np.testing.assert_equal(values("thread"), serial)
    np.testing.assert_equal(values("process"), serial)
