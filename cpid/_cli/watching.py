"""The command that watches a stream: monitor."""

from typing import Any

import click

from cpid._cli.output import say
from cpid._cli.reading import (
    reading_options,
    refuse_swapped_arguments,
    take_options,
    transpose_option,
)
from cpid._cli.source import choose, select_option
from cpid._errors import InputError
from cpid._text import note
from cpid._watch.settings import Settings

_ALARM_IS_ON = 3


@click.command()
@click.argument("source")
@click.argument("data")
@select_option
@click.option("--json", "as_json", is_flag=True, help="Print an object on a line for each event.")
@click.option("--restart", is_flag=True, help="After an alarm, watch for the next. Default: end.")
@click.option("--hold", is_flag=True, help="After an alarm, wait for a recovery, and then go on.")
@click.option(
    "--by", metavar="COLUMN", help="Names each row's stream. Default: the rule's; or none."
)
@click.option("--silence", metavar="SPAN", help="Alarm after no values for so long, as in 15min.")
@click.option(
    "--skip-impossible", is_flag=True, help="Take a value that no regime gives as missing."
)
@click.option(
    "--state", metavar="FILE", help="Carry on from this file if it exists, and save to it."
)
@click.option("--adopt", is_flag=True, help="Carry on from a state that another rule saved.")
@click.option("--accept", is_flag=True, help="End the state's alarms: the new level is healthy.")
@click.option("--accept-stream", multiple=True, metavar="NAME", help="The same, for one stream.")
@click.option(
    "--lag",
    type=click.IntRange(0),
    default=0,
    metavar="ROWS",
    help="Leave the last rows for later.",
)
@click.option("--follow", is_flag=True, help="Keep reading DATA as it grows or is rotated.")
@click.option(
    "--notify",
    multiple=True,
    metavar="URL",
    envvar="CPID_NOTIFY",
    help="Send events to this Apprise URL. Repeatable; or set CPID_NOTIFY.",
)
@click.option("--metrics", metavar="[HOST:]PORT", help="Serve Prometheus. Default host: loopback.")
@click.option("--exit-status", is_flag=True, help="End with status 3 if an alarm is on.")
@transpose_option
@reading_options
def monitor(
    source: str, data: str, select: tuple[str, ...], exit_status: bool, **given: Any
) -> None:
    """Run the rule of a rule file, a spec or a store on DATA: a file, or - for a live pipe."""
    from cpid._watch.watcher import Watcher

    refuse_swapped_arguments(source, data)
    options, columns = take_options(given), given.pop("columns")
    settings = Settings(**given)
    if (settings.accept or settings.accept_stream) and not settings.state:
        raise InputError("--accept: needs the --state in which the alarm is on")
    watcher = Watcher(source, lambda: choose(source, select), settings)
    watcher.watch(data, columns, options)
    running = watcher.running
    if missing := running.missing:
        note(f"{missing:,} missing value(s) advanced time with no evidence")
    if (on := running.active) and (settings.hold or not running.alarms.total()):
        listed = [regime if stream is None else f"{regime} in {stream}" for stream, regime in on]
        more = f" and {len(on) - 5:,} more" * (len(on) > 5)
        note(f"the alarm for {', '.join(listed[:5])}{more} is still held, with no recovery yet")
    elif not (running.alarms.total() or watcher.outbox.was_behind):
        (note if settings.as_json else say)(f"no alarm in {running.rows:,} rows")
    if exit_status and (on or (running.alarms.total() and not settings.hold)):
        raise click.exceptions.Exit(_ALARM_IS_ON)
    if watcher.outbox.unsent and not settings.state:
        raise click.exceptions.Exit(1)
