"""`smvq info`"""

import json

import click

from smvq_torch.cli import common
from smvq_torch.errors import named
from smvq_torch.text import printable


@click.command("info")
@click.argument("file")
@common.as_json
def command(file: str, as_json: bool) -> None:
    """Check a stream's checksum, and show its method, size, rate and model."""
    from smvq_torch.inspection import info, read_stream

    with named(file):
        facts = info(read_stream(file))
    if as_json:
        click.echo(json.dumps(facts, indent=2))
        return
    extras = "".join(
        f", with {name}" for key, name in (("alpha", "alpha"), ("icc_profile", "an ICC profile")) if facts[key]
    )
    lines = {
        "file": printable(file),
        "format": facts["format"],
        "method": facts["method"],
        "options": ", ".join(f"{name}={value}" for name, value in facts["options"].items()),
        "image": f"{facts['width']}×{facts['height']}, {facts['colour']}{extras}",
        "size": f"{facts['bytes']:,} bytes, {facts['bpp']:.4f} bpp",
        "model": f"{facts['model']} ({'bundled' if facts['model_bundled'] else 'not bundled: decode with --model'})",
    }
    click.echo("\n".join(f"{name:8} {value}" for name, value in lines.items()))
