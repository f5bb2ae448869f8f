"""The command `smvq selftest`, which checks that a device gives the known bytes and pixels."""

import click

from smvq_torch._runtime.text import printable
from smvq_torch.cli import common
from smvq_torch.errors import DeviceError, StreamError


@click.command("selftest")
@common.device
@common.backend
def command(device: str, backend: str) -> int:
    """Check that a device gives the known bytes and pixels, for every method.

    `auto` checks each backend that the device has.
    """
    from smvq_torch._runtime.devices.choice import usable_device
    from smvq_torch._runtime.triton.trial import is_inexact
    from smvq_torch._selftest.answers import backends_of, check

    target = usable_device(device)
    failures = 0
    backends = backends_of(target) if backend == "auto" else [backend]
    for name in backends:
        try:
            for case, wrong in check(target, name):
                verdict = "ok"
                if wrong:
                    failures += 1
                    verdict = "wrong " + " and ".join(wrong)
                click.echo(f"{target}  {name:6}  {case:58} {verdict}")
        except StreamError as error:
            failures += 1
            click.echo(f"{target}  {name:6}  cannot decode its own stream: {error}")
        except DeviceError as error:
            if backend != "auto":
                raise
            if is_inexact(target):  # a backend that is merely absent does no harm, since `auto` avoids it
                failures += 1
            click.echo(f"{target}  {name:6}  {printable(error)}")
    click.echo(f"FAILED: {target} is not exact in {failures} cases" if failures else f"passed: {target} is exact")
    return int(failures > 0)
