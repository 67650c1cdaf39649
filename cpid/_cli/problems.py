"""Commands about one problem: init, solve and calibrate."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from cpid._cli.output import say, say_json, say_table
from cpid._cli.reading import reading_options
from cpid._cli.source import choose, select_option
from cpid._errors import InputError
from cpid._process import collect_rarely
from cpid._text import percent, refuse_existing, write_text

if TYPE_CHECKING:
    from cpid._simulation.simulate import Outcome
    from cpid._solver.solution import Solution

_NO_PROOF = "a trained rule has no proof; cpid backtest measures it on recorded rows"
_OF_SCORES = "the risks and rates are those of idealised scores, and not of your rows"

force_option = click.option("--force", is_flag=True, help="Replace the file if it exists.")
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")


@click.command()
@click.argument("paths", nargs=-1, metavar="[PATH]")
@click.option("--data", multiple=True, metavar="FILES", help="Train on these recordings.")
@click.option("--label", metavar="COLUMN", help="Names each row's regime. Default: a guess.")
@click.option("--before", metavar="LABEL", help="Marks healthy rows. Default: a guess.")
@reading_options
@force_option
def init(paths: tuple[str, ...], data: tuple[str, ...], force: bool, **given: Any) -> None:
    """Write a commented starter spec to PATH (sweep.toml): of a model, or for recordings."""
    from importlib.resources import files

    # A shell spreads `--data *.csv` over the arguments.
    specs = [path for path in paths if not data or path.lower().endswith(".toml")] or ["sweep.toml"]
    if len(specs) > 1:
        raise InputError(f"give one PATH for the spec, not {len(specs)}; recordings follow --data")
    keys = {k: v for k, v in given.items() if v is False or v}
    keys = {k: list(v) if isinstance(v, tuple) else v for k, v in keys.items()}
    path, text = specs[0], files("cpid._cli").joinpath("starter.toml").read_text("utf-8")
    if data:
        from cpid._recorded.starter import starter

        recordings = [*data, *(each for each in paths if each != path)]
        text = starter(recordings, Path(path).expanduser().parent, keys)
    elif keys:
        raise InputError("the flags for reading recordings need --data")
    write_text(path, text, overwrite=force)
    say(f"Wrote {path}. Next: cpid run {shlex.quote(path)} --store results.zarr")


@click.command()
@click.argument("source")
@select_option
@click.option("--rtol", type=float, help="Replace the spec's.")
@click.option("--horizon", type=int, help="Replace the spec's.")
@click.option(
    "--method", type=click.Choice(["auto", "mesh", "sampled"]), help="Replace the spec's."
)
@click.option("--output", "-o", metavar="FILE", help="Save the rule, to use with no further solve.")
@force_option
@click.option(
    "--simulate", "with_simulation", is_flag=True, help="Also simulate the rule, as the spec says."
)
@click.option("--verify", is_flag=True, help="Check the bounds again; exit with 1 if that fails.")
@json_option
def solve(
    source: str,
    select: tuple[str, ...],
    rtol: float | None,
    horizon: int | None,
    method: str | None,
    output: str | None,
    force: bool,
    with_simulation: bool,
    verify: bool,
    as_json: bool,
) -> int:
    """Solve one problem of a spec or a store, and print the answer. Or show a saved rule."""
    collect_rarely()
    if output and not force:
        refuse_existing(output)
    chosen = choose(source, select)
    solution, outcome = chosen.solve(rtol=rtol, horizon=horizon, method=method), None
    if output:
        solution.save(output)
    if with_simulation:
        from cpid._simulation.plan import Plan
        from cpid._simulation.simulate import simulate

        plan = (chosen.stated.plan or Plan())._asdict() | {"truth": chosen.stated.truth}
        del plan["run_length"], plan["false_alarm_rate"]  # These set only the usual rules.
        outcome = simulate(solution, **plan)
    trained = solution.problem._scoring is not None
    flaw = None if not verify else _NO_PROOF if trained else solution._flaw()
    verdict = f"NOT verified: {flaw}" if flaw else "both bounds are verified"
    if as_json:
        checked = {"verified": not flaw, "verification": verdict} if verify else {}
        about = {"training": solution.training, "note": _OF_SCORES} if trained else {}
        say_json(_fields(solution, outcome) | checked | about)
    else:
        if trained:
            say(repr(solution), "")
        rows = ([] if trained else _answer(solution)) + [["second check", verdict]] * verify
        if outcome:
            rows += _rates(outcome) + [["note", _OF_SCORES]] * trained
        if rows:
            say_table(rows)
        if output:
            say(f"Wrote {output}. Next: cpid monitor {shlex.quote(output)} DATA")
    return 1 if flaw else 0


@click.command()
@click.argument("source")
@select_option
@click.option(
    "--false-alarm-rate", metavar="RATE", help="The most false alarms allowed, as 0.01 or 1%."
)
@click.option("--misidentification-rate", metavar="RATE", help="The most wrong diagnoses allowed.")
@click.option("--output", "-o", metavar="FILE", help="Write a spec with the costs that were found.")
@force_option
@json_option
def calibrate(
    source: str,
    select: tuple[str, ...],
    output: str | None,
    force: bool,
    as_json: bool,
    **limits: str | None,
) -> int:
    """Find the costs that meet limits on the error rates with the least delay."""
    from cpid._calibrate import ONLY_UNDER_THE_MODEL, calibrate
    from cpid._model.validation import number
    from cpid._simulation.plan import DEFAULT_PATHS
    from cpid._spec.file import write_spec

    rates: dict[str, Any] = {
        key: number(text.removesuffix("%"), key) / (100 if text.endswith("%") else 1)
        for key, text in limits.items()
        if text
    }
    if not rates:
        raise InputError("give --false-alarm-rate, --misidentification-rate or both")
    if output and not force:
        refuse_existing(output)
    chosen = choose(source, select)
    problem, spec, solving = chosen.problem, chosen.spec, chosen.stated.solve
    paths, seed = spec.simulate.paths or DEFAULT_PATHS, spec.simulate.seed
    found = calibrate(
        problem, **rates, **solving.model_dump(exclude={"seed"}), paths=paths, seed=seed
    )
    costs = {
        key: _compact(getattr(found.problem, key)) for key in ("false_alarm", "misidentification")
    }
    if output:
        kept: dict[str, Any] = {
            key: spec.table[key] for key in ("solve", "simulate", "output") if key in spec.table
        }
        write_spec(
            output, {"name": spec.name, "problem": found.problem.to_dict(), **kept}, overwrite=force
        )
    if as_json:
        verdicts = {"confirmed": found.confirmed, "notes": list(found.notes)}
        say_json(costs | verdicts | _fields(found.solution, found.outcome))
    else:
        verdict = (
            "the limits are met" if found.confirmed else "a limit is NOT met; allow more paths"
        )
        caveat = _OF_SCORES if problem._scoring else ONLY_UNDER_THE_MODEL
        rows = [[key, str(cost)] for key, cost in ({"c": problem.to_dict()["c"]} | costs).items()]
        say_table(
            rows
            + ([] if problem._scoring else _answer(found.solution))
            + _rates(found.outcome, "reduced_")
            + [["fresh paths show", verdict], ["note", caveat]]
        )
        if output:
            say(f"Wrote {output}")
    return 0 if found.confirmed else 1


def _compact(costs: Any) -> Any:
    """One number, where that says it all."""
    entries = (
        costs
        if costs.ndim == 1
        else [x for i, row in enumerate(costs) for j, x in enumerate(row) if i != j]
    )
    return float(max(entries, default=0)) if len(set(entries)) <= 1 else costs.tolist()


def _fields(solution: "Solution", outcome: "Outcome | None") -> dict[str, Any]:
    names = "risk", "risk_lower", "risk_upper", "converged", "certified", "method", "thresholds"
    fields = {name: getattr(solution, name) for name in names}
    for name, value in vars(outcome).items() if outcome else ():
        fields[f"empirical_{name}" if name.startswith("risk") else name] = (
            value.tolist() if hasattr(value, "tolist") else value
        )
    return fields


def _answer(solution: "Solution") -> list[list[str]]:
    problem = solution.problem
    width = 1 - solution.risk_lower / solution.risk_upper if solution.risk_upper else 0
    state = f"{'converged' if solution.converged else 'NOT converged'} at rtol={solution.rtol:g}"
    proof = "proven" if solution.certified else "estimated"
    if solution.method == "sampled":
        proof = "a confidence bracket: 4 standard errors each side"
    rows = [
        ["Bayes risk R*", f"{solution.risk:.6g}"],
        ["bounds", f"{solution.risk_lower:.8g} to {solution.risk_upper:.8g} ({proof}, {state})"],
        ["width", f"{percent(width)}, relative to the upper bound"],
    ]
    if solution.horizon:
        rows.append(
            [
                "horizon",
                f"{solution.horizon}; the paper bounds V^N - V by "
                f"{problem.truncation_bound(solution.horizon):.4g}",
            ]
        )
    if solution.tuned:
        rows.append(["rule", "fitted on sampled paths; the upper bound is its risk on fresh ones"])
    if first := solution.decide(problem.start):
        rows.append(["at the start", f"stop at once and announce {problem.names[first]}"])
    whole = len(problem.start) - (problem.p0 == 1) <= 2
    for name, level in zip(problem.names[1:], solution.thresholds, strict=True):
        digits = 4 + sum(1 - level < 10.0**-k for k in range(2, 9))
        rows.append(
            [
                f"announce {name}",
                f"when its posterior reaches {level:.{digits}g}" + ("" if whole else ", or sooner"),
            ]
        )
    return rows


def _rates(outcome: "Outcome", prefix: str = "") -> list[list[str]]:
    names = {
        "risk": "simulated risk",
        f"{prefix}false_alarm_rate": "false alarms",
        f"{prefix}misidentification_rate": "wrong diagnoses",
        "delay": "mean delay",
    }
    return [
        [label, f"{getattr(outcome, name):.5g} ± {getattr(outcome, name + '_se'):.2g}"]
        for name, label in names.items()
    ]
