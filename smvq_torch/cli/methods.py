"""The command `smvq methods`, which lists the methods and their options."""

import json

import click

from smvq_torch.cli import common
from smvq_torch.options import DEFAULT_TUNE
from smvq_torch.registry import DEFAULT_METHOD, METHODS

# What is shown for an option whose default is None, where that does not mean off.
_UNSET = {
    "first_stage_size": "(8, with two stages)",
    "window_before": "(the model's)",
    "tune": DEFAULT_TUNE,
    "fast_decode": "(on, under the tunes visual and features)",
}


@click.command("methods")
@common.as_json
def command(as_json: bool) -> None:
    """Show what --method can be, where each comes from, and what it takes."""
    if as_json:
        listed = {name: {"summary": m.summary, "paper": m.paper, "options": m.defaults} for name, m in METHODS.items()}
        click.echo(json.dumps(listed, indent=2))
        return
    for name, method in METHODS.items():
        mark = " (default)" if name == DEFAULT_METHOD else ""
        click.echo(f"{click.style(name, bold=True)}{mark}: {method.summary}")
        click.echo(f"  from: {method.paper}")
        for option, value in method.defaults.items():
            default = _UNSET.get(option, "(off)") if value is None else value
            click.echo(f"  {common.flag_name(option):22} {default}")
        click.echo()
    click.echo("`smvq encode --help` explains each option.")
