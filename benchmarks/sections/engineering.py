"""Control, design, power flow and equality models against IPOPT."""

import statistics
from dataclasses import replace

from benchmarks import suites
from benchmarks.harness.figures import Detail, Figure, Findings, Reading
from benchmarks.sections.race import Race, cold_races, races
from benchmarks.suites.valued import ACCURACY, LIMIT

MEAN_SPEED_UP = 2.5
SLOWDOWN = 3.0
LEAST_ALLOWANCE = 1.0  # seconds for an equality model; also the allowance where IPOPT fails


def run() -> Findings:
    return speed_ups(races(suites.cases("engineering")))


def cold() -> Findings:
    return speed_ups(cold_races(suites.cases("engineering")))


def ten_more() -> Findings:
    findings = speed_ups(races(suites.cases("fresh")))
    return replace(findings, figures=[replace(f, target=None) for f in findings.figures])


def equalities() -> Findings:
    return allowances(races(suites.cases("equalities")))


def speed_ups(results: list[Race]) -> Findings:
    """The speed-ups leave out the models on which IPOPT fails."""
    count, solved = len(results), sum(race.ours.solved for race in results)
    reached = sum(any(a.excess <= ACCURACY for a in race.answers) for race in results)
    gains = {race.name: _speed_up(race) for race in results if race.answers}
    mean: Reading = statistics.geometric_mean(gains.values()) if gains else "not measured"
    worst: Reading = 1 / min(gains.values()) if gains else "not measured"
    figures = [
        Figure(f"solved, of {count}", solved, "", ">=", count, {"IPOPT": reached}),
        Figure(f"speed-up, geometric mean of {len(gains)}", mean, "x", ">=", MEAN_SPEED_UP),
        Figure("largest time over IPOPT's", worst, "x", target=SLOWDOWN),
    ]
    table = [race.row() | {"speed-up": gains.get(race.name)} for race in results]
    return Findings(figures, table, [run for race in results for run in race.runs()])


def _speed_up(race: Race) -> float:
    """A miss is charged the whole time limit: stopping early at a poor point is not speed."""
    return race.rival.seconds / max(race.ours.seconds, 0 if race.ours.solved else LIMIT)


def allowances(results: list[Race]) -> Findings:
    count, solved = len(results), [race for race in results if race.ours.solved]
    in_time = sum(race.ours.seconds <= _allowance(race) for race in solved)
    figures = [
        Figure(f"solved, of {count}", len(solved), "", ">=", count),
        Detail(f"and within the time allowed, of {count}", in_time, "", ">=", count),
    ]
    table = [race.row() | {"allowed s": _allowance(race)} for race in results]
    return Findings(figures, table, [run for race in results for run in race.runs()])


def _allowance(race: Race) -> float:
    return max(LEAST_ALLOWANCE, SLOWDOWN * race.rival.seconds if race.answers else 0)
