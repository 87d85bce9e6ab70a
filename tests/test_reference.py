"""The manual's generated pages are those that the code gives now."""

import runpy
from pathlib import Path

import pytest
from gpmotion.cli.app import build_app
from typer.main import get_command

SCRIPT = runpy.run_path(str(Path(__file__).parents[1] / "scripts" / "docs" / "write_reference.py"))


@pytest.mark.parametrize("name", SCRIPT["PAGES"])
def test_the_page_is_up_to_date(name):
    committed = (SCRIPT["FOLDER"] / name).read_text(encoding="utf-8")
    assert committed == SCRIPT["PAGES"][name](), "run make reference, and commit the result"


def test_every_option_is_spelled_as_the_parser_takes_it():
    page = SCRIPT["commands_page"]()
    for name, command in get_command(build_app()).commands.items():
        section = page.split(f"\n## {name}\n")[1].split("\n## ")[0]
        listed = {
            line.split("`")[1].split()[0].rstrip(",") for line in section.split("\n") if line[:5] == "| `--"
        }
        assert listed == {each for option in command.params for each in option.opts if each[:2] == "--"}
