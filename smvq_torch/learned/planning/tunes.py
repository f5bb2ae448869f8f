"""The tunes, which say what the bits are spent on. They steer only the encoder: the decoder just follows the plan."""

from typing import NamedTuple

SHARE_BITS = 8
WHOLE = 1 << SHARE_BITS  # shares and powers here count 1/256


class Masking(NamedTuple):
    """How texture and darkness hide errors, and so change the steps.

    A cell's weight is the mean, over its windows and scales, of floor / (floor + the window's variance).
    """

    floor: int  # in squared pixel levels
    scales: tuple[int, int, int, int]  # what each counts for, from full size down
    darkness: int  # the weight grows as this power of 1 / brightness
    cell_power: int  # a cell's step falls as this power of its weight, against the picture's mean
    picture_power: int  # and the picture's step as this power of the weight of its detail


class Tune(NamedTuple):
    """What the encoder spends its bits on.

    Pairs are for luma and for chroma, except `ratios`. Shares are of what the model gives for PSNR.
    """

    weighting_strengths: tuple[int, int]
    step: int = WHOLE  # for a given quality
    ratios: tuple[int, int] = (WHOLE, WHOLE)  # of the two chroma planes' steps
    rate_weight: int = WHOLE
    halving: tuple[int, int] = (WHOLE, WHOLE)  # of the steps by which a plane's size is chosen
    masking: Masking | None = None
    skips_hidden: bool = False  # whether pixels under alpha 0 may change
    keeps_screen_content: bool = False  # whether a picture may be kept exactly, where that is cheap
    demosaics: bool = False  # whether a sensor's mosaic is coded in colour


PSNR_TUNE = Tune(weighting_strengths=(0, 1))
_VISUAL_MASKING = Masking(floor=130, scales=(1, 0, 2, 1), darkness=77, cell_power=102, picture_power=146)
TUNES = {
    "psnr": PSNR_TUNE,
    "visual": Tune(
        weighting_strengths=(6, 5),
        step=340,
        ratios=(288, 202),
        rate_weight=160,
        halving=(205, 307),
        masking=_VISUAL_MASKING,
        skips_hidden=True,
        keeps_screen_content=True,
    ),
    "features": Tune(
        weighting_strengths=(0, 1),
        step=212,  # so that a quality moves a model's output about as far as under `visual`
        ratios=(400, 320),
        rate_weight=100,
        halving=(80, 40),
        masking=Masking(floor=40, scales=(1, 0, 0, 0), darkness=100, cell_power=102, picture_power=180),
        keeps_screen_content=True,
    ),
    "ms-ssim": Tune(
        weighting_strengths=(5, 4),
        step=325,
        rate_weight=200,
        halving=(205, 256),
        masking=Masking(floor=55, scales=(0, 2, 2, 1), darkness=0, cell_power=110, picture_power=0),
    ),
}
# Large blocks make smooth planes cheap at full size, so the third generation halves them less readily.
_THIRD_TUNES = TUNES | {
    "psnr": PSNR_TUNE._replace(ratios=(296, 296), halving=(128, 288)),
    "visual": TUNES["visual"]._replace(
        weighting_strengths=(6, 4),
        step=322,
        ratios=(320, 202),
        halving=(80, 256),
        masking=_VISUAL_MASKING._replace(darkness=100, picture_power=180),
        demosaics=True,
    ),
}


def tune_named(name: str, generation: int) -> Tune:
    tunes = _THIRD_TUNES if generation == 3 else TUNES
    return tunes[name]


def share_of(value: int, share: int) -> int:
    return (value * share) >> SHARE_BITS
