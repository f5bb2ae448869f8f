"""`smvq selftest`"""

import click

from smvq_torch.cli import common
from smvq_torch.errors import StreamError


@click.command("selftest")
@common.device
@common.backend
def command(device: str, backend: str) -> int:
    """Check that a device gives the known bytes and pixels, for every method.

    On the CPU, `auto` checks both backends.
    """
    from smvq_torch.runtime.devices import usable_device
    from smvq_torch.selftest import check

    target, failures = usable_device(device), 0
    for name in [backend] if backend != "auto" else ["numba", "torch"] if target.type == "cpu" else ["torch"]:
        try:
            for case, wrong in check(target, name):
                failures += bool(wrong)
                click.echo(f"{target}  {name:5}  {case:58} {'wrong ' + ' and '.join(wrong) if wrong else 'ok'}")
        except StreamError as error:
            failures += 1
            click.echo(f"{target}  {name:5}  cannot decode its own stream: {error}")
    click.echo(f"FAILED: {target} is not exact in {failures} cases" if failures else f"passed: {target} is exact")
    return int(failures > 0)
