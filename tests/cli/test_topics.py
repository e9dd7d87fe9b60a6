import pytest
from click.testing import CliRunner

from pyspacrt.cli import commands


@pytest.mark.parametrize("name", ["screen", "gwas", "sets", "meta", "test"])
def test_every_option_is_under_one_heading_and_the_everyday_ones_are_few(name):
    command = commands.commands[name]
    listed = " ".join(command.topics.values()).split()
    assert sorted(listed) == sorted(own.name for own in command.params if own.param_type_name == "option")
    shown = CliRunner().invoke(commands, [name, "--help"]).output
    everyday = shown.split("Everyday options:\n")[1].split("\n\n")[0]
    assert 3 <= everyday.count("\n  --") + 1 <= 7 and shown.index("Everyday") < shown.index("P-values")
