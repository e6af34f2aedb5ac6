"""Checks on the solvers' `solver_opts`."""

import lcpg_model.options as options


def iteration_limit(solver: str, value: object) -> int:
    return options.whole_number(f"{solver}'s max_iter", value, 1)


def positive_number(solver: str, option: str, value: object) -> float:
    return options.positive_number(f"{solver}'s {option}", value)
