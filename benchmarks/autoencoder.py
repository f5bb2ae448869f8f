"""The example's autoencoder, trained with `rate`, against plain VQ whose indices go through `lossless`.

python benchmarks/autoencoder.py IMAGES
"""

import subprocess
import sys
from pathlib import Path

import click

from harness import Targets

EXAMPLE = Path(__file__).parent.parent / "examples" / "autoencoder.py"


@click.command(help=__doc__)
@click.argument("images", type=Path)
def main(images: Path) -> None:
    table = subprocess.run([sys.executable, EXAMPLE, images], check=True, stdout=subprocess.PIPE, text=True).stdout
    print(table)
    [row] = [line for line in table.splitlines() if line.startswith("| trained with `rate`")]
    targets = Targets()
    targets.check("trained with rate: BD-rate, %", float(row.split("|")[-2].strip(" %")), "<=", -20)
    targets.finish()


if __name__ == "__main__":
    main()
