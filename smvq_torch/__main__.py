"""Lets `python -m smvq_torch` and `torchrun -m smvq_torch` run the `smvq` command."""

from smvq_torch.cli import main

main()
