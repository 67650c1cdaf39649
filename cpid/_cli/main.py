"""The `cpid` command, and how its errors reach the user."""

import gc
import signal
import sys
import warnings
from typing import Any, NoReturn

import click

from cpid._cli import data, figures, problems, sweeps, training, watching
from cpid._errors import InputError, SweepError
from cpid._text import note
from cpid._version import __version__


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="cpid")
def cli() -> None:
    """Bayes-optimal change detection and identification.

    Start with `cpid init`, or with `cpid train` if you have data. Exit status: 0 done, 1 some
    configuration failed or the run stopped, 2 bad input.
    """


for _command in (
    problems.init,
    problems.solve,
    problems.calibrate,
    sweeps.run,
    sweeps.status,
    sweeps.compare,
    sweeps.schedule,
    data.read,
    data.fit,
    training.train,
    training.backtest,
    watching.monitor,
    figures.plot,
    figures.report,
):
    cli.add_command(_command)


class _Terminated(KeyboardInterrupt):
    """SIGTERM, which unwinds as Ctrl-C does."""


def _terminate(*_: Any) -> NoReturn:
    raise _Terminated


def main() -> NoReturn:
    signal.signal(signal.SIGTERM, _terminate)
    warnings.showwarning = lambda message, *_, **__: note(f"warning: {message}")
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    try:
        status = cli.main(prog_name="cpid", standalone_mode=False) or 0
    except click.ClickException as error:
        error.show()
        status = 2
    except InputError as error:
        note(f"error: {error}")
        status = 2
    except SweepError as error:
        note(f"error: {error}; what was finished is kept, and the same command resumes")
        status = 1
    except click.Abort as abort:
        note("interrupted")
        status = 128 + (
            signal.SIGTERM if isinstance(abort.__cause__, _Terminated) else signal.SIGINT
        )
    except MemoryError:
        note("error: there is not enough memory for this")
        status = 1
    except OSError as error:
        note(f"error: {error}")
        status = 1
    gc.freeze()  # collecting the libraries' objects at exit would be a fifth of a short command
    sys.exit(status)
