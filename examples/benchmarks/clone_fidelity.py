"""Print the error and the costs of a clone of each env that Gymnasium registers."""

import warnings

import gymnasium as gym

from gpr2p_agents import check_model

FAMILIES = ("classic_control", "box2d", "mujoco")


def main() -> None:
    warnings.simplefilter("ignore")  # about old versions
    print("| Env | Largest error | Stochastic | Step, µs | Restore, µs | Snapshot, µs |")
    print("|---|---|---|---|---|---|")
    unmade = []
    for env_id, spec in gym.registry.items():
        # Gymnasium registers its retired MuJoCo versions as functions that raise.
        if callable(spec.entry_point) or any(f".{x}." in str(spec.entry_point) for x in FAMILIES):
            try:
                gym.make(env_id).close()
            except ImportError:
                unmade.append(env_id)
                continue
            report = check_model(env_id)
            if report.max_error is None:
                print(f"| {env_id} | refused | | | | |")
                continue
            costs = report.step_seconds, report.restore_seconds, report.snapshot_seconds
            cells = [env_id, f"{report.max_error:g}", "yes" if report.stochastic else "no"]
            print("|", " | ".join(cells + [f"{1e6 * x:.0f}" for x in costs]), "|")
    print("\nGymnasium itself cannot make:", ", ".join(unmade))


if __name__ == "__main__":
    main()
