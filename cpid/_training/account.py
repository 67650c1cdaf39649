"""Check a trained rule on held-out rows, and say in plain words what was chosen and found."""

import textwrap
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import stats

from cpid._data.account import counted
from cpid._monitor.monitor import Monitor
from cpid._text import table_lines
from cpid._training.rule import Trained
from cpid._training.task import Task
from cpid._training.trial import CONFIDENCE, TO_CONFIRM
from cpid._types import Floats, Ints

# Episodes overlap, so errors are judged from this many groups of neighbouring ones.
_GROUPS = 8
_MOST_MODELS, _MOST_LISTED = 10, 24


class Found(NamedTuple):
    """What became of one alternative's episodes."""

    delays: Floats
    """NaN where there was no alarm."""
    wrong: Ints
    """1 where the alarm named another alternative."""


def run_episodes(trained: Trained) -> dict[int, Found]:
    """By alternative. Meanwhile the other columns go on as in their held-out healthy rows."""
    monitor, found = Monitor(trained.solution), {}
    healthy, last = np.hstack([choice.healthy for choice in trained.choices]), 0
    for candidate in (choice.main for choice in trained.choices):
        log_ratios, truth = candidate.episodes
        count, length, size = log_ratios.shape
        last, results = last + size, np.full((count, 2), np.nan)
        for k, evidence in enumerate(candidate.scorer.weigh(log_ratios)):
            rows = healthy.take(k * len(healthy) // count + np.arange(length), 0, mode="wrap")
            rows[:, last - size : last] = evidence
            monitor.reset()
            before = monitor.step
            if alarm := monitor.update(trained.scoring.of_evidence(rows)):
                results[k] = alarm.step - before - 1, alarm.decision
        for j, regime in enumerate(candidate.scorer.alternatives):
            delays, named = results[truth == j].T
            found[regime] = Found(delays, ((named > 0) & (named != regime)).astype(int))
    return dict(sorted(found.items()))


def least_run_length(rows: int, alarms: int) -> float:
    """With `CONFIDENCE`, if false alarms come as a Poisson process."""
    return float(rows / stats.gamma.ppf(CONFIDENCE, alarms + 1))


def doubts(task: Task, trained: Trained, found: dict[int, Found]) -> Iterator[str]:
    if (rows := _rows(task)) < task.run_length:
        yield (
            f"{counted(rows, 'healthy row')} are too few to support a run length of "
            f"{task.run_length:,.0f}: it rests on the model, and on a future like these rows"
        )
    if faint := [task.names[j] for j, own in found.items() if np.isnan(own.delays).mean() > 0.5]:
        yield (
            f"{_listed(faint)}: too much like {task.names[0]} to be found within {task.horizon} "
            "rows at this run length"
        )
    if (rate := _wrong(found)[0]) > task.misidentification_rate:
        worst = sorted(found, key=lambda j: -found[j].wrong.mean())
        names = [
            task.names[j] for j in worst if found[j].wrong.mean() > task.misidentification_rate
        ]
        yield (
            f"{rate:.1%} of held-out changes were given a wrong name, where the limit is "
            f"{100 * task.misidentification_rate:.3g}%; most often {_listed(names)}"
        )


def account(task: Task, trained: Trained, found: dict[int, Found]) -> str:
    columns = task.columns[0] if len(task.columns) == 1 else f"{len(task.columns)} columns"
    faults = sum(len(rows.x) for rows in task.samples[1:])
    lead = f"Trained on {counted(_rows(task), 'healthy row')} of {columns}"
    lines = [lead + (f", and {faults:,} rows of faults." if faults else "."), ""]
    lines += [*_models(task, trained), "", *_wrapped(" ".join(_run_length(task, trained))), ""]
    return "\n".join([*lines, *_delays(task, found)])


def _rows(task: Task) -> int:
    return int(np.isfinite(task.healthy.x).any(1).sum())


def _wrapped(text: str) -> list[str]:
    return textwrap.wrap(text, 96, subsequent_indent="  ", break_on_hyphens=False)


def _listed(names: list[str]) -> str:
    return ", ".join(names[:6]) + (f" and {len(names) - 6} more" if len(names) > 6 else "")


def _models(task: Task, trained: Trained) -> Iterator[str]:
    mains = [choice.main for choice in trained.choices]
    for candidate in mains[:_MOST_MODELS]:
        scorer, several = candidate.scorer, len(task.watched) > 1
        own = several and hasattr(scorer, "column")
        title = f"Model of {task.columns[scorer.column]}" if own else "Model"
        if candidate.simulated is not None:
            verdict = "The rows pass its tests."
        else:
            verdict = f"Its evidence is weighted by {scorer.weight:.2g}."
        yield from _wrapped(f"{title}: {scorer.describe()}. {verdict}")
    if weights := [main.scorer.weight for main in mains[_MOST_MODELS:]]:
        yield f"{len(weights)} more have weights from {min(weights):.2g} to {max(weights):.2g}."
    if any(main.simulated is None for main in mains):
        yield from _wrapped(
            "Where no simple law fits, the model is the quickest of those tried, once weighted to "
            "keep held-out rows from raising alarms."
        )
    if not (rule := trained.solution).converged:
        yield from _wrapped(
            f"The solver ran out of work: it puts the rule's expected cost within "
            f"{1 - rule.risk_lower / rule.risk_upper:.0%} of the least for this model, where it "
            f"aimed at {rule.rtol:.0%}. What follows is measured on the rule as it is."
        )


def _run_length(task: Task, trained: Trained) -> Iterator[str]:
    rows, alarms = _rows(task), trained.false_alarms
    least, needed = least_run_length(rows, alarms), TO_CONFIRM * task.run_length
    yield f"Run length: {task.run_length:,.0f} rows between false alarms were asked for."
    yield f"The held-out rows raised {alarms:,} in {rows:,},"
    yield f"which shows at least {least:,.0f} with {CONFIDENCE:.0%} confidence."
    if least >= task.run_length:
        yield "That supports the promise, as long as the future is like these rows."
        return
    if rows < needed:
        yield f"They are too few to confirm the promise; that takes {needed:,.0f} or more."
    if all(choice.main.simulated is not None for choice in trained.choices):
        yield "It is kept in a simulation of the model, which allows for the error of the fit."
    else:
        yield "It rests on the margin by which they stayed clear of an alarm."


def _mean_and_margin(values: Floats) -> tuple[float, float]:
    groups = [part.mean() for part in np.array_split(values, min(_GROUPS, len(values)))]
    if len(groups) < 2:
        return float(values.mean()), np.inf
    reach = stats.t.ppf((1 + CONFIDENCE) / 2, len(groups) - 1)
    return float(values.mean()), float(reach * stats.sem(groups))


def _wrong(found: dict[int, Found]) -> tuple[float, float]:
    """The share of episodes with a wrong name, and the most that it is likely to be."""
    wrong = np.concatenate([own.wrong for own in found.values()])
    rate, margin = _mean_and_margin(wrong.astype(float))
    exact = stats.binomtest(int(wrong.sum()), len(wrong)).proportion_ci(CONFIDENCE).high
    return rate, min(1.0, max(rate + margin, exact))


def _delays(task: Task, found: dict[int, Found]) -> Iterator[str]:
    source = "from held-out rows of each fault" if task.labelled else "of the stated size"
    yield from _wrapped(
        f"Delay: the rows from a change to its alarm, 0 if its first row raises it, in trials "
        f"{source}. A trial lasts {task.horizon} rows."
    )
    table = [["alternative", "trials", "found", "wrong name", f"mean delay ({CONFIDENCE:.0%})"]]
    slowest = sorted(found, key=lambda j: -np.nan_to_num(found[j].delays, nan=task.horizon).mean())
    for j in sorted(slowest[:_MOST_LISTED]):
        delays, wrong = found[j]
        seen = delays[~np.isnan(delays)]
        delay = "{:.1f} ± {:.1f}".format(*_mean_and_margin(seen)) if len(seen) else "-"
        shares = f"{len(seen) / len(delays):.0%}", f"{wrong.mean():.0%}"
        table.append([task.names[j], str(len(delays)), *shares, delay])
    yield from (f"  {line}" for line in table_lines(table))
    if len(found) > _MOST_LISTED:
        yield f"  The other {len(found) - _MOST_LISTED} are found sooner."
    if len(found) > 1:
        rate, most = _wrong(found)
        yield (
            f"Wrong names: {rate:.1%} of all trials, and likely under {most:.1%}. "
            f"The limit is {100 * task.misidentification_rate:.3g}%."
        )
