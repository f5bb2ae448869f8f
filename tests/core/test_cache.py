from typing import NamedTuple

from smvq_torch.core.cache import BUDGET, clear_cache, kept


class Table(NamedTuple):
    nbytes: int


def test_the_entry_used_longest_ago_makes_room():
    built = []

    @kept
    def table(name, size=BUDGET // 2):
        built.append(name)
        return Table(size)

    clear_cache()
    for name in "abacab":
        table(name)
    assert built == list("abcb")
    table("huge", BUDGET + 1)  # is not kept, and evicts nothing
    table("huge", BUDGET + 1)
    assert table("a") is table("a")
    assert built == [*"abcb", "huge", "huge"]
    clear_cache()
