"""Online planning for Gymnasium: root-parallel tree search with Gaussian process aggregation."""

import gpr2p_envs  # noqa: F401 (registers the tasks)
from gpr2p_agents.agent import RootParallelMCTSAgent
from gpr2p_agents.decision import Decision
from gpr2p_agents.evaluation.evaluate import Evaluation, evaluate
from gpr2p_agents.models.batched import BatchedModel
from gpr2p_agents.models.clone import CloneError, WrongObservationError
from gpr2p_agents.models.compiled.model import CompiledModel
from gpr2p_agents.models.custom import Model
from gpr2p_agents.models.report import ModelReport, check_model
from gpr2p_agents.settings import Settings

__all__ = [
    "BatchedModel",
    "CloneError",
    "CompiledModel",
    "Decision",
    "Evaluation",
    "Model",
    "ModelReport",
    "RootParallelMCTSAgent",
    "Settings",
    "WrongObservationError",
    "check_model",
    "evaluate",
]
