"""The command `smvq compile`, which fills the cache of kernels ahead of time."""

import click

from smvq_torch._compiling.processes import TO_DECODE, TO_ENCODE, Task, run_all
from smvq_torch._runtime.text import printable
from smvq_torch._runtime.user_cache import cache_folder
from smvq_torch.cli import common
from smvq_torch.registry import METHODS


@click.command("compile")
@click.option(
    "--method",
    "methods",
    type=click.Choice(list(METHODS)),
    multiple=True,
    metavar="NAME",
    help="By default all. It may be repeated.",
)
@common.device
@common.quiet
def command(methods: tuple[str, ...], device: str, quiet: bool) -> None:
    """Compile the kernels now, on all cores, so that no later command or loader waits for them."""
    from tqdm import tqdm

    from smvq_torch._runtime.devices.choice import usable_device

    names = list(dict.fromkeys(methods)) or [name for name in METHODS if name != "custom"]
    is_cpu = usable_device(device).type == "cpu"
    tasks: list[Task] = []
    if is_cpu and "learned" in names:
        tasks += TO_ENCODE + TO_DECODE
    tasks += [("method", "smvq" if name == "custom" else name, device) for name in names]  # `custom` has smvq's kernels
    for _ in tqdm(run_all(tasks), desc="compiling", total=len(tasks), unit="part", disable=quiet):
        pass
    click.echo(printable(f"compiled {', '.join(names)} into {cache_folder()}"))
