"""A command's outputs are replaced together, or not at all."""

import os
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import typer.core

from pathline import PathlineError
from pathline.cli.app import main
from pathline.formats.output import readable_name, replacing, replacing_folder, together


def write_all(folder, word):
    with replacing(folder / "a.csv") as temporary:
        temporary.write_text(word)
    assert readable_name(folder / "a.csv").read_text() == word
    with replacing_folder(folder / "masks") as temporary:
        (temporary / "0.tif").write_text(word)
    with replacing(folder / "last.html") as temporary:
        temporary.write_text(word)


def held(folder):
    return [file.read_text() for file in folder.rglob("*") if file.is_file()]


def test_a_late_failure_keeps_all_the_earlier_outputs(tmp_path):
    write_all(tmp_path, "old")
    with pytest.raises(KeyboardInterrupt), together():
        write_all(tmp_path, "new")
        raise KeyboardInterrupt
    assert held(tmp_path) == ["old"] * 3
    with together():
        write_all(tmp_path, "new")
    assert held(tmp_path) == ["new"] * 3


def test_an_output_that_another_program_has_locked_brings_the_others_back(tmp_path, monkeypatch):
    write_all(tmp_path, "old")
    replace = Path.replace

    def locked(source, target):
        if target.name == "last.html":
            raise PermissionError(13, "Access is denied")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", locked)
    with pytest.raises(PathlineError, match=r"last\.html could not be written"), together():
        write_all(tmp_path, "new")
    assert held(tmp_path) == ["old"] * 3


@pytest.mark.parametrize(("command", "said"), [("detect", "a_1.tif is empty"), ("convert", "one table")])
def test_on_windows_a_pattern_is_one_movie_but_several_tables(tmp_path, monkeypatch, capsys, command, said):
    monkeypatch.chdir(tmp_path)
    for name in ("a_1.tif", "a_2.tif"):
        Path(name).touch()
    monkeypatch.setattr(typer.core, "os", SimpleNamespace(**vars(os) | {"name": "nt"}))
    monkeypatch.setattr("pathline.cli.app.collect_seldom", lambda: None)
    monkeypatch.setattr(sys, "argv", ["pathline", command, "a_*.tif", "-o", "out.csv"])
    with pytest.raises(SystemExit):
        main()
    assert said in capsys.readouterr().err
