"""Commands about sweeps: run, status, compare and schedule."""

import shlex
from typing import Any

import click

from cpid._cli.output import say, say_table
from cpid._process import collect_rarely
from cpid._text import note, table_lines

workers_option = click.option(
    "--workers", type=click.IntRange(1), help="How many to start. Default: one for each core."
)
scheduler_option = click.option(
    "--scheduler", metavar="ADDRESS", help="Use the workers of a running Dask scheduler."
)
timeout_option = click.option(
    "--worker-timeout",
    type=float,
    metavar="SECONDS",
    help="Stop after this long without any worker. Default: 600 for local workers, else no limit.",
)


@click.command()
@click.argument("spec")
@click.option(
    "--store", required=True, metavar="PATH_OR_URL", help="The Zarr store to create or resume."
)
@workers_option
@scheduler_option
@timeout_option
@click.option("--no-prefect", is_flag=True, help="Skip Prefect and its start-up.")
@click.option("--dry-run", is_flag=True, help="Print the count, the size and a guess at the time.")
@click.option("--reuse", metavar="OLD_STORE", help="Copy the configurations that this store has.")
@click.option("--retry-failed", is_flag=True, help="Compute again the configurations that failed.")
@click.option("--fail-fast", is_flag=True, help="Stop at the first failure.")
@click.option("--publish", is_flag=True, help="Then act on the spec's [publish] table.")
def run(
    spec: str, store: str, no_prefect: bool, dry_run: bool, publish: bool, **options: Any
) -> int:
    """Compute every configuration of SPEC. Run it again to resume."""
    collect_rarely()
    from cpid._cluster.job import Job
    from cpid._cluster.options import Options
    from cpid._cluster.publish import publish_best, read_policy
    from cpid._run import execute
    from cpid._spec.spec import Spec
    from cpid._store.summary import first_rows

    job = Job(Spec.load(spec), store, Options(**options))
    if publish:
        read_policy(job.spec)
    if dry_run:
        say(*job.forecast())
        return 0
    progress = execute(job, prefect=not no_prefect)
    say_table(rows := first_rows(job.store))
    if len(rows) - 1 < progress.total:
        say(f"({len(rows) - 1} of {progress.total:,} rows)")
    say("", *progress.lines())
    if options["reuse"]:
        say(f"{job.reused:,} were copied from {options['reuse']}")
    if progress.failed:
        say("Add --retry-failed to try those again")
    if publish:
        done = publish_best(job.spec, job.location)
        say("", *done.lines, *table_lines(done.table), "")
    elif job.spec.publish:
        say("No rule was published; add --publish, or use cpid schedule")
    say(f"See the report: cpid report {shlex.quote(str(job.location))}")
    say(f"Open the results: import xarray; results = xarray.open_zarr({str(job.location)!r})")
    return int(progress.failed > 0)


@click.command()
@click.argument("store")
@click.option(
    "--verify",
    is_flag=True,
    help="Check every block's checksums and seal, and make damaged blocks pending again.",
)
def status(store: str, verify: bool) -> int:
    """Show a store's progress and failures."""
    from cpid._errors import InputError
    from cpid._store.claim import claim
    from cpid._store.location import Location
    from cpid._store.progress import damaged_blocks, read_progress
    from cpid._store.store import Store

    opened = Store(Location.of(store))
    damage = damaged_blocks(opened) if verify else {}
    if damage:
        say(*list(damage.values())[:10])
        try:
            with claim(opened.location) as held:
                # A run may have mended some, or made the store anew, since they were read.
                opened = Store(opened.location)
                opened.erase_blocks(held, damaged_blocks(opened, damage))
        except InputError as error:
            note(f"{len(damage):,} damaged block(s) were left as they are: {error}")
            return 1
        say(
            f"{len(damage):,} damaged block(s) are pending again; the same cpid run recomputes them"
        )
    elif verify:
        say("Every finished block is intact")
    if verify and not opened.sealer:
        say("This store has no seals, so the spec and numerics behind each block cannot be checked")
    progress = read_progress(opened)
    say(
        f"{opened.spec.name}, begun {opened.attrs['created'][:19]} UTC by cpid "
        f"{opened.attrs['cpid_version']}",
        *progress.lines(),
    )
    return int(bool(progress.failed or damage))


@click.command()
@click.argument("store_a")
@click.argument("store_b")
def compare(store_a: str, store_b: str) -> None:
    """Say what differs between two stores, beyond bounds and sampling error."""
    from cpid._results.compare import compare

    say(repr(compare(store_a, store_b)))


@click.command()
@click.argument("spec")
@click.option(
    "--store", required=True, metavar="DIR_OR_URL", help="The folder for the runs' dated stores."
)
@click.option("--cron", required=True, help='When to run, as in "0 2 * * *".')
@click.option(
    "--timezone", default="UTC", show_default=True, metavar="ZONE", help="That of the cron line."
)
@click.option(
    "--port",
    type=click.IntRange(1, 65535),
    help="For Prefect's UI, if cpid starts the server. Default: 4200, or any that is free.",
)
@workers_option
@scheduler_option
@timeout_option
def schedule(
    spec: str, store: str, cron: str, timezone: str, port: int | None, **options: Any
) -> None:
    """Run SPEC again and again, as a Prefect deployment, until interrupted."""
    from cpid._cluster.options import Options
    from cpid._prefect.schedule import Timetable, serve

    serve(spec, store, Timetable(cron, timezone, port), Options(**options), say)
