"""Every public name has a docstring in one style, and its example runs."""

import doctest
import importlib
import inspect
import re

import pytest

PUBLIC = {
    f"{package}.{name}": getattr(module, name)
    for package in ("torchsfp", "torchsfp.applications", "torchsfp.radiotherapy")
    for module in [importlib.import_module(package)]
    for name in module.__all__
}
every_name = pytest.mark.parametrize("name", PUBLIC)


def entries(text, heading):
    section = re.search(rf"^{heading}:\n((?:    .*\n)+)", text + "\n", re.M)
    return re.findall(r"^    \**(\w+): ", section[1], re.M) if section else []


@every_name
def test_each_parameter_has_its_own_entry(name):
    public = PUBLIC[name]
    text = inspect.cleandoc(public.__doc__)
    # What only the library makes is described by its attributes.
    if (entries(text, "Attributes") and not entries(text, "Args")) or name.endswith("Error"):
        return
    assert entries(text, "Args") == list(inspect.signature(public).parameters)


@every_name
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {}, name, None, None)
    assert example.examples
    assert not doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example).failed
