"""Record the answers that `smvq selftest` checks, for cases that have none yet. Recorded answers never change.

python train/known_answers.py
"""

import json

from smvq_torch._selftest.answers import ANSWERS, digests
from smvq_torch._selftest.exact_operations import USES
from smvq_torch.registry import PUBLISHED

CASES = [
    *({"method": name} for name in [*PUBLISHED, "lossless"]),
    *(
        {"method": "learned", "model": model, **options}
        for model in ("learned-1", "learned-2")
        for options in ({}, {"quality": 1, "effort": 1}, {"quality": 100, "effort": 5})
    ),
    *({"method": "learned", "model": "learned-2", "tune": tune} for tune in ("psnr", "ms-ssim")),
    {"method": "learned", "model": "learned-2", "fast_decode": True},
    *(
        {"method": "learned", "model": "learned-3", **options}
        for options in (
            {"fast_decode": False},
            {},
            {"quality": 1, "effort": 1, "tune": "ms-ssim"},
            {"quality": 95, "effort": 4, "tune": "psnr", "fast_decode": True},
        )
    ),
    {"method": "smvq", "layout": "diagonal", "escape": 40, "entropy": "huffman"},
    {"method": "smvq", "stages": 2, "entropy": "fixed"},
    *({"method": "prior-vq", **options} for options in ({}, {"codebook_size": 512, "rate_weight": 300})),
    {"method": "smvq", "block": 2, "escape": 20},
    {"method": "nn-smvq", "block": 8, "window": 12},
    {"method": "custom", "block": 16, "stages": 2, "layout": "diagonal", "state_size": 4},
    {"method": "learned", "mosaic": True},
    {"method": "SideMatchPrior", "codebook_size": 40, "frames": False},
    {"method": "SideMatchPrior", "codebook_size": 5000, "frames": True},
    *({"method": "entropy.exact", "kind": kind} for kind in USES),
    {"method": "entropy.Encoder"},
]

if __name__ == "__main__":
    answers = json.loads(ANSWERS.read_bytes()) if ANSWERS.exists() else []
    known = [answer["options"] for answer in answers]
    answers += [{"options": case} | digests(case, "cpu", "torch") for case in CASES if case not in known]
    ANSWERS.write_text("[\n" + ",\n".join(f"  {json.dumps(answer)}" for answer in answers) + "\n]\n")
