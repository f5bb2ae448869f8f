"""A later run takes the kept figures only for a codec that would give the same."""

import logging
import sys
import types

import pytest

from smvq_torch.evaluation.identity import digest_of

HELPERS = "def scaled(x):\n    return {in_another_module} * x"
SCRIPT = """
import functools, logging, torch
import my_package

LOG = logging.getLogger("mine")
NUMBER, INNER, SETTINGS = {a_global}, {in_a_comprehension}, {{"step": {in_a_dict}}}
NETWORK = torch.nn.Linear(1, 1, bias=False)
NETWORK.weight.data.fill_({global_weights})
quality = {unrelated}

def helper(x):
    return x + {in_a_function}

class Part:
    def run(self):
        return {in_another_class}

class Mine:
    '''Version {unrelated}.'''

    STEP = {on_the_class}

    def __init__(self):
        self.activation = (torch.relu, torch.tanh)[{a_built_in}]
        parts = [1], [2]
        self.parts = parts[0], parts[1], parts[{a_shared_part}], parts[0], parts[1]
        self.quality = 50

    @staticmethod
    def static():
        return {in_a_static_method}

    @classmethod
    def of_class(cls):
        return {in_a_class_method}

    @property
    def step(self):
        return {in_a_property}

    @functools.cached_property
    def table(self):
        return {in_a_cached_property}

    @torch.no_grad()
    def encode(self, images):
        LOG.info("%s", self.quality)
        inner = [INNER for _ in images]
        return NUMBER, SETTINGS, NETWORK, helper, Part, inner, my_package.helpers.scaled, {under_a_decorator}
"""
PLACES = (
    *("a_global", "in_a_comprehension", "in_a_dict", "global_weights", "in_a_function", "in_another_class"),
    *("on_the_class", "a_built_in", "a_shared_part", "in_a_static_method", "in_a_class_method", "in_a_property"),
    *("in_a_cached_property", "under_a_decorator", "in_another_module"),
)


def digest_of_script(monkeypatch, changed=None):
    values = {place: int(place == changed) for place in (*PLACES, "unrelated")}
    package, helpers, script = map(types.ModuleType, ("my_package", "my_package.helpers", "my_script"))
    package.helpers, helpers.my_package = helpers, package
    for module, source in ((package, ""), (helpers, HELPERS), (script, SCRIPT)):
        monkeypatch.setitem(sys.modules, module.__name__, module)
        exec(source.format(**values), vars(module))
    return digest_of(script.Mine())


@pytest.mark.parametrize("place", PLACES)
def test_a_change_that_the_codec_can_see_makes_it_another(monkeypatch, place):
    assert digest_of_script(monkeypatch, place) != digest_of_script(monkeypatch)


def test_other_changes_do_not(monkeypatch):
    before = digest_of_script(monkeypatch)
    logging.getLogger("a logger that came later")
    assert digest_of_script(monkeypatch, "unrelated") == before
