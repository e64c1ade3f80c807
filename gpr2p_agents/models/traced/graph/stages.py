"""Cuts a long program into stages, each of which becomes one loop over the columns.

The time that LLVM takes to vectorise a loop grows with the square of its length.
"""

from typing import NamedTuple

from gpr2p_agents.models.traced.graph.program import Program

_STAGE_SIZE = 400  # machine instructions


class Stage(NamedTuple):
    places: list[int]  # of its instructions
    kept: dict[int, int]  # for each value that a later stage needs, the slot that holds it
    draws: bool  # whether its values follow from a column's seed alone


def stages_of(program: Program) -> list[Stage]:
    """Of the instructions that differ between columns. The last stage stores the outputs."""
    draws = program.draws
    stages, size = [Stage(sorted(draws), {}, draws=True), Stage([], {}, draws=False)], 0
    for place, instruction in enumerate(program.instructions):
        if program.per_column[place] and place not in draws:
            if size >= _STAGE_SIZE:
                stages, size = [*stages, Stage([], {}, draws=False)], 0
            stages[-1].places.append(place)
            size += instruction.size

    last_use = {
        argument: k
        for k, stage in enumerate(stages)
        for place in stage.places
        for argument in program.instructions[place].arguments
    }
    last_use |= dict.fromkeys(program.outputs, len(stages) - 1)
    busy_until: list[int] = []  # for each slot, the last stage that reads it
    for k, stage in enumerate(stages):
        free = [slot for slot, last in enumerate(busy_until) if last < k]
        for place in stage.places:
            if last_use.get(place, k) > k:
                if not free:
                    free.append(len(busy_until))
                    busy_until.append(k)
                stage.kept[place] = slot = free.pop()
                busy_until[slot] = last_use[place]
    return stages
