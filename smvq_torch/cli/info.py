"""The command `smvq info`, which prints what a stream's header says."""

import json
from typing import Any

import click

from smvq_torch._runtime.files import STDIN, or_standard
from smvq_torch._runtime.text import printable
from smvq_torch.cli import common
from smvq_torch.errors import named


def _lines(facts: dict[str, Any]) -> dict[str, Any]:
    """What is shown of a stream's facts, by heading. Empty ones are left out."""
    from smvq_torch.models.store import NO_MODEL

    image = f"{facts['width']}×{facts['height']}, {facts['colour']}"
    if facts["alpha"]:
        image += ", with alpha"
    if facts["icc_profile"]:
        image += ", with an ICC profile"
    metadata = facts.get("metadata", [])
    if facts.get("dpi"):
        metadata = ["{:g}×{:g} dpi".format(*facts["dpi"]), *metadata]
    origin = "bundled" if facts["model_bundled"] else "not bundled: decode with --model"
    return {
        "format": facts["format"],
        "method": facts["method"],
        "options": ", ".join(f"{name}={value}" for name, value in facts["options"].items()),
        "image": image,
        "original": "{}×{}".format(*facts["original_size"]) if "original_size" in facts else "",
        "samples": f"{facts['channels']} × {facts['depth']}" if "depth" in facts else "",
        "metadata": ", ".join(metadata),
        "size": f"{facts['bytes']:,} bytes, {facts['bpp']:.4f} bpp",
        "model": f"{facts['model']} ({origin})" if facts["model"] != NO_MODEL.hash.hex() else "",
    }


@click.command("info")
@click.argument("file")
@common.as_json
def command(file: str, as_json: bool) -> None:
    """Check a stream's checksum, and show its method, size, rate and model."""
    from smvq_torch._inspection import info, read_stream

    source = or_standard(file, STDIN)
    with named(STDIN if source == STDIN else file):
        facts = info(read_stream(source))
    if as_json:
        click.echo(json.dumps(facts, indent=2))
        return
    lines = {"file": printable(file), **_lines(facts)}
    click.echo("\n".join(f"{name:8} {value}" for name, value in lines.items() if value))
