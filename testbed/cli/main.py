"""The `relaybeam` command: finds each subcommand, and turns failures into exit statuses."""

import gc
import importlib
import os
import sys

import click

from nodes.children import ONE_THREAD
from nodes.errors import InputError, RunError

# Each lives in testbed.cli.<name> as `command`. They load on use, so that help is instant and an
# agent never imports the libraries that only the controller and the reports need.
COMMANDS = {
    "run": "Run an experiment, on loopback or in a lab.",
    "compare": "Show measured beside simulated SINR, or two runs.",
    "report": "Write a run's HTML report and figures.",
    "export": "Write a run as CSV, .mat or .npz.",
    "replay": "Send a run's measured channels through the simulator.",
    "solve": "Compute weights and selection for given channels.",
    "study": "Reproduce the paper's figures by Monte Carlo.",
    "measure": "Measure the SINR of a known waveform in a recording.",
    "up": "Start all of a lab's agents, or rehearse the lab.",
    "node": "Run one agent beside its radio.",
    "init": "Write a commented scenario.",
    "keys": "Make and list the keys of a lab.",
    "doctor": "Check a lab's radios, network and clocks.",
    "conform": "Test one radio against what an agent needs of it.",
    "air": "Serve simulated air to agents that you start by hand.",
}


class _Commands(click.Group):
    """A group of commands that imports each one only when it is called."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        command: click.Command = importlib.import_module(f"testbed.cli.{cmd_name}").command
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(COMMANDS.items()))


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="relaybeam")
def _group() -> None:
    """Distributed relay beamforming experiments, on simulated or SoapySDR radios."""


def main() -> None:
    """Run the command, and exit with 2 for bad input, 1 for failed work or 130 if interrupted."""
    # The matrices here are tiny. More threads only fight the other agents for the cores.
    for variable, value in ONE_THREAD.items():
        os.environ.setdefault(variable, value)
    # At Python's own threshold, looking for cycles takes a fifth of the time of a report.
    gc.set_threshold(20_000)
    try:
        sys.exit(_group.main(prog_name="relaybeam", standalone_mode=False) or 0)
    except click.ClickException as error:
        error.show()
        sys.exit(error.exit_code)
    except (click.Abort, KeyboardInterrupt):
        click.echo("Interrupted.", err=True)
        sys.exit(130)
    except (InputError, RunError, OSError) as error:
        click.echo(f"Error: {error}", err=True)
        sys.exit(2 if isinstance(error, InputError) else 1)
    finally:
        gc.freeze()  # at exit, the garbage collector then skips everything that was imported
