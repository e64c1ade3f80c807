"""The adaptive search with its defaults, against known optima."""

import gymnasium as gym
import numpy as np
import pytest
from combinatorial_envs import Tour
from playing import (
    ENVS,
    Sprinter,
    agent_for,
    decisions,
    episode_regret,
    episode_return,
    first_decision,
    reference_return,
    sprinter,
)
from small_envs import Limit, double_integrator, random_system

from gpr2p_agents import CompiledModel, RootParallelMCTSAgent, evaluate
from gpr2p_agents.evaluation.pictures import plot_plan
from gpr2p_agents.models.tasks import lunar_lander


@pytest.mark.parametrize(
    "env",
    [
        double_integrator(bound=30, noise=1e-5),
        double_integrator(bound=1e5),
        random_system(7, radius=1.05, noise=0.05, bound=10),
    ],
    ids=["tiny noise", "wide bounds", "unstable and noisy"],
)
def test_a_linear_system_costs_little_more_than_under_lqr(env, any_seed):
    env.length = 30
    assert episode_return(agent_for(env, any_seed)) > 1.1 * reference_return(env, any_seed)


def test_a_diverging_policy_never_displaces_a_good_law(any_seed):
    """Its returns scatter by millions, which must not count as a risk of its rivals."""
    played = decisions(agent_for(env := ENVS["linear-unstable"](), any_seed + 9))
    assert sum(reward for *_, reward in played) > 1.1 * reference_return(env, any_seed + 9)


@pytest.mark.parametrize(
    ("name", "optimum"),
    [("seat-prices", 1200), ("machine-repair", 155), ("joint-orders", 70), ("polling", 380)],
)
def test_a_noisy_decision_problem_loses_little_by_its_exact_values(name, optimum, any_seed):
    assert episode_regret(agent_for(ENVS[name](), any_seed)) < 0.08 * optimum


@pytest.mark.parametrize(
    ("name", "share"), [("late-jobs", 0.05), ("platoon", 0.1), ("inventory", 0.08)]
)
def test_the_return_is_near_the_references_under_the_same_noise(name, share, any_seed):
    best = reference_return(ENVS[name](), any_seed)
    assert episode_return(agent_for(ENVS[name](), any_seed)) > best - share * abs(best)


def test_an_option_is_not_exercised_before_waiting_has_been_searched(any_seed):
    env = ENVS["american-put"]()
    assert [first_decision(agent_for(env, 3 * any_seed + k)).action for k in range(3)] == [0] * 3


def test_the_guide_soon_learns_what_an_order_is_worth_when_it_arrives(any_seed):
    env = ENVS["lead-time"]()
    seeds = range(5 * any_seed, 5 * any_seed + 5)  # One run in ten takes longer.
    policies = [agent_for(env, seed).learn(600_000).policy for seed in seeds]
    best = np.mean([reference_return(env, seed) for seed in range(20)])
    assert np.median([evaluate(x, env, 20, seed=0).mean_reward for x in policies]) > 1.15 * best


def test_the_guide_learns_the_later_moves_of_a_short_game(any_seed):
    agent = agent_for(env := ENVS["tic-tac-toe"](), any_seed).learn(2_400_000)
    assert evaluate(agent.policy, env, 200).mean_reward > 0.75  # The best policy earns 0.92.


def test_the_guide_recovers_from_early_penalties_and_comes_near_the_limit(any_seed):
    agent = agent_for(env := ENVS["safety-margin"](), any_seed).learn(2_000_000)
    returns = evaluate(agent.policy, env, 9).returns
    assert np.median(returns) > 33  # The best margin earns 39.


def test_long_learning_does_not_drift_toward_a_rare_penalty(any_seed):
    """The best margin is 4.2 standard deviations of the noise. Either bound loses about 2%."""
    agent = agent_for(ENVS["safety-margin"](), any_seed).learn(8_000_000)
    agent._keep(agent._trainer.newest)
    level, halfway = np.array([0.8]), np.array([25])
    action, _ = agent.policy.predict(level, halfway, [False], deterministic=True)
    assert 3.9 < (1 - 0.5 * level[0] - action[0]) / 0.05 < 4.8


def test_a_short_search_takes_no_risk_that_only_learning_has_met(any_seed, tmp_path):
    agent_for(env := ENVS["safety-margin"](), any_seed).learn(1_000_000).save(tmp_path / "a.zip")
    agent = RootParallelMCTSAgent.load(tmp_path / "a.zip", env, step_budget=1500, backend="serial")
    agent.seed = any_seed
    actions = [
        (x.action, agent.policy.predict(seen, deterministic=True)[0])
        for seen, x, _ in decisions(agent)
    ]
    assert max(searched[0] - own[0] for searched, own in actions) < 0.03  # of the limit of 1


def test_the_policy_finds_a_good_order_among_more_actions_than_it_tries_in_a_state(any_seed):
    agent = agent_for(env := ENVS["late-jobs"](), any_seed).learn(2_500_000)
    best = np.mean([reference_return(env, seed) for seed in range(3)])
    assert evaluate(agent.policy, env, 3).mean_reward > 1.05 * best


@pytest.mark.parametrize("name", ["platoon", "linear-unstable", "integrator-1e6"])
def test_on_a_linear_system_the_saved_policy_is_nearly_as_good_as_lqr(name, any_seed, tmp_path):
    agent_for(env := ENVS[name](), any_seed).learn(150_000).save(tmp_path / "agent.zip")
    policy = RootParallelMCTSAgent.load(tmp_path / "agent.zip", env).policy
    best = np.mean([reference_return(env, seed) for seed in range(5)])
    assert evaluate(policy, env, 5).mean_reward > 1.1 * best


def test_the_learned_law_gets_the_careful_fits_that_absolute_costs_need(any_seed):
    agent = agent_for(env := ENVS["vats"](), any_seed).learn(60_000)
    best = np.mean([reference_return(env, seed) for seed in range(5)])
    assert evaluate(agent.policy, env, 5).mean_reward > 2 * best


def test_the_policy_alone_obeys_the_bound_envs_masks_and_says_when_it_plays_another():
    from stable_baselines3.common.evaluation import evaluate_policy

    agent = agent_for(env := ENVS["tic-tac-toe"]()).learn(1_200_000)
    assert evaluate_policy(agent.policy, env, 100, warn=False)[0] > 0.6
    with pytest.warns(UserWarning, match="cannot read the action masks"):
        evaluate_policy(agent.policy, ENVS["tic-tac-toe"](), 2, warn=False)


class LateEnding(Tour):
    """It ends only at the step after the last town, where the mask allows nothing."""

    def step(self, action):
        if not self.action_masks().any():
            return self.last, 0.0, True, False, {}
        self.last, reward, *_ = super().step(action)
        return self.last, reward, False, False, {}


def test_the_policy_alone_still_acts_where_the_env_allows_nothing():
    agent = agent_for(env := LateEnding(5), model="clone").learn(2000)
    assert evaluate(agent.policy, env, 1).lengths[0] == 5


def test_no_action_goes_beyond_a_cliff_in_the_reward(any_seed):
    actions = [x.action[0] for _, x, _ in decisions(agent_for(Limit(gamble=False), any_seed))]
    assert max(actions) <= 0.9 and np.mean(actions) > 0.85


def test_a_gamble_that_loses_on_average_is_left_alone(any_seed):
    assert episode_return(agent_for(Limit(gamble=True), any_seed)) > 28


@pytest.mark.parametrize("stochastic", [False, True])
@pytest.mark.parametrize("n_trials", [1, 8])
def test_the_fewest_trials_still_improve_on_idling(n_trials, stochastic, any_seed):
    options = {"n_trees": 2, "n_trials": n_trials, "horizon": 3, "stochastic": stochastic}
    seeds = range(8 * any_seed, 8 * any_seed + 8)
    agents = (agent_for(Limit(gamble=False), seed, model="clone", **options) for seed in seeds)
    assert np.mean([reward for agent in agents for *_, reward in decisions(agent)[20:]]) > 0.25


@pytest.mark.parametrize(("name", "most"), [("lake-4", 6), ("lake-8", 16), ("cliff", 15)])
def test_a_goal_is_found_where_rewards_are_flat(name, most, any_seed):
    played = decisions(agent_for(ENVS[name](), any_seed, step_budget=4000))
    assert len(played) <= most and played[-1][2] == (-1 if name == "cliff" else 1)


def test_the_first_plan_for_mountain_car_reaches_the_flag_as_predicted(any_seed):
    agent = agent_for(env := ENVS["car"](), any_seed)
    decision = first_decision(agent)
    steps = [env.step(action) for action in decision.planned_actions]
    rewards = np.array([step[1] for step in steps])
    assert steps[-1][2] and len(steps) < 130
    assert decision.predicted_rewards.tolist() == rewards.tolist()
    discounts = agent.settings.gamma ** np.arange(len(steps))
    assert decision.predicted_return == pytest.approx(rewards @ discounts)
    stairs = plot_plan(agent, decision).axes[0].patches[0].get_data()
    assert stairs.values.tolist() == list(decision.planned_actions)


@pytest.mark.parametrize("name", ["car", "tour-14"])
def test_without_noise_an_episode_earns_what_its_first_plan_promised(name, any_seed):
    agent = agent_for(ENVS[name](), any_seed, step_budget=4000, gamma=1.0)
    played = decisions(agent)
    assert sum(reward for *_, reward in played) >= played[0][1].predicted_return - 1e-9


@pytest.mark.slow
def test_a_fall_far_beyond_the_horizon_is_avoided(any_seed):
    near = agent_for(sprinter(), any_seed, step_budget=500, look_ahead=False).evaluate(1)
    far = agent_for(sprinter(), any_seed, step_budget=500, model="clone").evaluate(1)
    assert near.lengths[0] < 150 and far.lengths[0] > 250  # a last sprint is worth a late fall
    assert far.mean_reward > 0.95 * 0.6 * 320


@pytest.mark.slow
def test_an_explicit_look_ahead_is_obeyed_with_a_rollout_policy(any_seed):
    def plan(**options):
        env, idle = ENVS["car"](), lambda _: 1
        agent = agent_for(env, any_seed, rollout_policy=idle, step_budget=1000, **options)
        return [env.step(action)[2] for action in first_decision(agent).planned_actions]

    assert not any(plan()) and plan(look_ahead=True)[-1]


@pytest.mark.slow
def test_after_a_push_the_plan_is_made_afresh(any_seed):
    agent = agent_for(env := sprinter(), any_seed, step_budget=2000)
    decisions(agent, steps=60)
    env.unwrapped.speed, env.unwrapped.tilt = 0.6, 0.05  # only braking soon wins this back
    observation = np.array([0.6, 0.05])
    for _ in range(150):  # Unbraked it falls in 102. Later, a last sprint may be worth a fall.
        decision = agent.plan(observation)
        observation, reward, has_fallen, _, _ = env.step(decision.action)
        assert decision.predicted_rewards[0] == pytest.approx(reward) and not has_fallen


def test_action_noise_that_the_model_lacks_causes_no_fall(any_seed):
    agent = agent_for(env := sprinter(), any_seed, step_budget=2000)
    rng, (observation, _), speeds = np.random.default_rng(any_seed), env.reset(seed=0), []
    for step in range(100):
        action = agent.plan(observation, step=step).action + rng.normal(0, 0.3)
        observation, speed, has_fallen, _, _ = env.step(np.float32(np.clip(action, 0, 1)))
        speeds.append(speed)
        assert not has_fallen
    assert np.mean(speeds) > 0.3


class Runner(Sprinter):
    """A fall costs much, the finish line pays nothing, and every step costs a little."""

    def reset(self, *, seed=None, options=None):
        self.distance = 0.0
        return super().reset()

    def step(self, action):
        observation, speed, has_fallen, _, _ = super().step(action)
        self.distance += speed
        reward = -100.0 if has_fallen else speed - 0.05
        return observation, reward, has_fallen or self.distance > 330, False, {}


@pytest.mark.slow
def test_a_finish_line_without_a_prize_is_not_taken_for_a_fall(any_seed):
    env = gym.wrappers.TimeLimit(Runner(), 1000)
    seeds = range(3 * any_seed, 3 * any_seed + 3)  # About one episode in 20 falls near the line.
    results = [agent_for(env, seed, step_budget=2000).evaluate(1) for seed in seeds]
    lengths = [result.lengths[0] for result in results]
    assert max(lengths) < 1000
    assert np.median(lengths) < 700
    assert np.median([result.mean_reward for result in results]) > 290


@pytest.mark.slow
def test_a_lander_without_a_rollout_policy_comes_to_rest(any_seed):
    """A feedback law brings it down, but then keeps firing the engines."""
    env = gym.make("LunarLanderContinuous-v3", max_episode_steps=600)
    model = CompiledModel(
        lunar_lander.step,
        params=lunar_lander.parameters(env.unwrapped),
        noise_size=lunar_lander.NOISE_SIZE,
        state_from=lunar_lander.state_from,
        observe=lunar_lander.observe,
    )
    agent = agent_for(env, any_seed, model=model, step_budget=4000)
    results = (agent.evaluate(1, 4 * any_seed + episode) for episode in range(4))
    # At this small budget about seven in ten land.
    assert any(result.lengths[0] < 600 and result.mean_reward > 200 for result in results)
