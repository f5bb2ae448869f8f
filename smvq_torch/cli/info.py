"""The command `smvq info`, which prints what a stream's header says."""

import json

import click

from smvq_torch._runtime.files import STDIN, or_standard
from smvq_torch._runtime.text import printable
from smvq_torch.cli import common
from smvq_torch.errors import named


@click.command("info")
@click.argument("file")
@common.as_json
def command(file: str, as_json: bool) -> None:
    """Check a stream's checksum, and show its method, size, rate and model."""
    from smvq_torch._inspection import info, read_stream
    from smvq_torch.models.store import NO_MODEL

    source = or_standard(file, STDIN)
    with named(STDIN if source == STDIN else file):
        facts = info(read_stream(source))
    if as_json:
        click.echo(json.dumps(facts, indent=2))
        return
    extras = "".join(
        f", with {name}" for key, name in (("alpha", "alpha"), ("icc_profile", "an ICC profile")) if facts[key]
    )
    samples = f"{facts['channels']} × {facts['depth']}" if "depth" in facts else ""
    dpi = ["{:g}×{:g} dpi".format(*facts["dpi"])] if facts.get("dpi") else []
    lines = {
        "file": printable(file),
        "format": facts["format"],
        "method": facts["method"],
        "options": ", ".join(f"{name}={value}" for name, value in facts["options"].items()),
        "image": f"{facts['width']}×{facts['height']}, {facts['colour']}{extras}",
        "original": "{}×{}".format(*facts["original_size"]) if "original_size" in facts else "",
        "samples": samples,
        "metadata": ", ".join([*dpi, *facts.get("metadata", [])]),
        "size": f"{facts['bytes']:,} bytes, {facts['bpp']:.4f} bpp",
        "model": f"{facts['model']} ({'bundled' if facts['model_bundled'] else 'not bundled: decode with --model'})",
    }
    if facts["model"] == NO_MODEL.hash.hex():
        del lines["model"]
    click.echo("\n".join(f"{name:8} {value}" for name, value in lines.items() if value))
