"""Changing the file of users."""

import click
import pytest
from click.testing import CliRunner

from streamslds.cli.users import command
from streamslds.service.web import users


@pytest.fixture
def file(tmp_path):
    path = tmp_path / "users.json"
    assert run(path, "ann").output.endswith("'ann' may operate\n")
    assert run(path, "wall", "--read-only").output.endswith("'wall' may only read\n")
    return path


def run(*arguments, password="the first one"):
    return CliRunner().invoke(command, list(map(str, arguments)), input=f"{password}\n{password}\n")


def test_a_new_password_keeps_what_the_user_may_do(file):
    for name, operate in {"wall": False, "ann": True}.items():
        assert run(file, name, password="the second one").exit_code == 0
        user = users.load(file)[name]
        assert user.operate is operate
        assert user.has_password("the second one")
    assert file.stat().st_mode & 0o777 == 0o600


def test_rights_change_only_when_asked_and_can_keep_the_password(file):
    assert run(file, "wall", "--operate", "--keep-password", password="not asked for").exit_code == 0
    assert run(file, "ann", "--read-only", password="the second one").exit_code == 0
    known = users.load(file)
    assert known["wall"].operate and known["wall"].has_password("the first one")
    assert not known["ann"].operate and known["ann"].has_password("the second one")


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        (["Wall"], "has the user 'wall'"),
        (["wall "], "has the user 'wall'"),
        (["bob", "--operate", "--keep-password"], "has no user 'bob'"),
        (["wall", "--keep-password"], "needs --read-only or --operate"),
        (["wall", "--read-only", "--operate"], "only one of"),
        (["wall", "--read-only", "--remove"], "only one of"),
    ],
)
def test_a_slip_is_refused_before_a_password_is_asked_for(file, arguments, reason):
    before = file.read_bytes()
    result = run(file, *arguments)
    assert reason in result.output + str(result.exception)
    assert "Password" not in result.output
    assert file.read_bytes() == before


def test_a_change_made_while_a_password_is_being_typed_is_kept(file, monkeypatch):
    def type_slowly(*arguments, **options):
        users.remove(file, "ann")
        return "the second one"

    monkeypatch.setattr(click, "prompt", type_slowly)
    assert run(file, "wall").exit_code == 0
    assert list(users.load(file)) == ["wall"]
