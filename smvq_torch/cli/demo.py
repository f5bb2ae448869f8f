"""The command `smvq demo`, which shows the codecs at work on one picture."""

from typing import Any

import click

from smvq_torch._runtime.files import check_writable
from smvq_torch._runtime.inputs import Inputs
from smvq_torch._runtime.text import printable
from smvq_torch.cli import common


@click.command("demo")
@click.argument("image", required=False)
@click.option("--output", "-o", default="smvq-demo.png", show_default=True, help="The side-by-side picture.")
@common.flags(common.model, common.device, common.backend, common.force, common.method_options)
def command(image: str | None, output: str, force: bool, **arguments: Any) -> None:
    """Compress a photograph, decode it, and write the two side by side.

    Without IMAGE it uses matplotlib's portrait of Grace Hopper.
    """
    import torch
    from matplotlib import cbook

    from smvq_torch.api import create_codec
    from smvq_torch.evaluation.metrics import psnr
    from smvq_torch.images.io import read_picture
    from smvq_torch.images.writing import target_of, write_picture

    target_of(output)  # which refuses an unknown format
    Inputs([image, arguments["model"]]).check(output)
    check_writable(output, force)
    codec = create_codec(**common.with_method(arguments))
    picture = read_picture(image or str(cbook.get_sample_data("grace_hopper.jpg", asfileobj=False)))
    for notice in picture.notices:
        common.tell(f"notice: {image}: {notice}")
    [stream] = codec.encode([picture])
    [decoded] = codec.decode([stream])
    decoded = decoded[: len(picture.pixels)].cpu()  # without alpha
    alpha = None if picture.alpha is None else picture.alpha.repeat(1, 1, 2)
    side_by_side = picture._replace(pixels=torch.cat([picture.pixels, decoded], dim=2), alpha=alpha)
    write_picture(output, side_by_side, force=force)
    height, width = picture.size
    click.echo(
        f"{codec.method.name}: {width}×{height} in {len(stream):,} bytes, {8 * len(stream) / picture.area:.3f} bpp, "
        f"PSNR {psnr(picture.pixels, decoded):.2f} dB"
    )
    click.echo(f"wrote {printable(output)}: the original on the left, the decoded picture on the right")
