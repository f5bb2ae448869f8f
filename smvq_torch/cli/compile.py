"""The command `smvq compile`, which fills the cache of kernels ahead of time."""

import click

from smvq_torch._compiling.processes import TO_DECODE, TO_ENCODE, Task, run_all
from smvq_torch._runtime.numba.targets import baseline_of, own_target
from smvq_torch._runtime.text import printable
from smvq_torch._runtime.user_cache import kernel_folder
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
@click.option(
    "--portable",
    is_flag=True,
    help="Compile for any processor of this one's family, such as any x86 with AVX2, as a container image needs.",
)
@common.device
@common.quiet
def command(methods: tuple[str, ...], portable: bool, device: str, quiet: bool) -> None:
    """Compile the kernels now, on all cores, so that no later command or loader waits for them."""
    from tqdm import tqdm

    from smvq_torch._runtime.devices.choice import usable_device

    names = list(dict.fromkeys(methods)) or [name for name in METHODS if name != "custom"]
    is_cpu = usable_device(device).type == "cpu"
    tasks: list[Task] = []
    if is_cpu and "learned" in names:
        tasks += TO_ENCODE + TO_DECODE
    tasks += [("method", "smvq" if name == "custom" else name, device) for name in names]  # `custom` has smvq's kernels
    target = baseline_of(own_target()) if portable else own_target()
    for _ in tqdm(run_all(tasks, target), desc="compiling", total=len(tasks), unit="part", disable=quiet):
        pass
    click.echo(printable(f"compiled {', '.join(names)} for {target.processor} into {kernel_folder()}"))
