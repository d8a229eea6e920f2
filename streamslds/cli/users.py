"""streamslds users"""

from pathlib import Path

import click

from streamslds.cli.terminal import print_table
from streamslds.support.text import printable, quoted


@click.command(short_help="Say who may sign in to the live page.")
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
@click.argument("name", required=False)
@click.option("--read-only", is_flag=True, help="This user may look, but not handle alarms.")
@click.option("--operate", is_flag=True, help="This user may handle alarms, as a new user may by default.")
@click.option("--keep-password", is_flag=True, help="Change only what this user may do.")
@click.option("--remove", is_flag=True, help="Remove this user.")
def command(
    file: Path, name: str | None, read_only: bool, operate: bool, keep_password: bool, remove: bool
) -> None:
    """Add a user of the live page to FILE, or give them a new password. With no NAME, list the users.

    What a user may do changes only with --read-only or --operate. A running service follows the file as it
    changes.

    \b
    streamslds users users.json night-shift
    streamslds serve plant.json --web --web-users users.json
    """
    from streamslds.service.web import users

    if name is None:
        if read_only or operate or keep_password or remove:
            raise click.UsageError("--read-only, --operate, --keep-password and --remove need a NAME")
        rows = [[name, "operate" if user.operate else "read"] for name, user in users.load(file).items()]
        print_table(["user", "may"], rows)
        return
    if read_only + operate + remove > 1:
        raise click.UsageError("give only one of --read-only, --operate and --remove")
    if keep_password and not (read_only or operate):
        raise click.UsageError("--keep-password needs --read-only or --operate")

    if remove:
        users.remove(file, name)
        outcome = "is removed"
    else:
        password = None
        if not keep_password:
            users.check_name(file, name)  # before anyone types a password in vain
            password = click.prompt("Password", hide_input=True, confirmation_prompt=True, err=True)
        may_operate = operate if read_only or operate else None
        user = users.put(file, name, password=password, operate=may_operate)
        outcome = "may operate" if user.operate else "may only read"
    click.echo(printable(f"wrote {file}: {quoted(name)} {outcome}"))
