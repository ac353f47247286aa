"""Rerun the `# jaxse tune ...` command above each filter table, and store what it finds.

    python -m bench.retune [SCENARIO ...]

Each search starts from the stored values. A command's files, such as a load profile, are looked for
in the current folder.
"""

import functools
import json
import re
import shlex
import sys

from typer.testing import CliRunner

from jaxse.cli.app import app
from jaxse.io.scenario.reading import bundled_scenarios

_TABLE = re.compile(r"^# jaxse (tune .*)\n(\[filters\..*\]\n)((?:.+\n)*)", re.MULTILINE)


@functools.cache
def best(command: str) -> dict[str, float]:
    arguments = [*shlex.split(command), "--trials", "4", "--json"]
    summary = json.loads(CliRunner().invoke(app, arguments, catch_exceptions=False).stdout)
    print(command, summary["start"]["mean"], "->", summary["tuned"]["mean"], flush=True)
    return summary["best"]


def retuned(table: re.Match[str]) -> str:
    command, header, body = table.groups()
    values = best(command)
    kept = [line for line in body.splitlines() if line.split(" = ")[0] not in values]
    tuned = [f"{name} = {value:.3g}" for name, value in values.items()]
    return f"# jaxse {command}\n{header}" + "".join(f"{line}\n" for line in kept + tuned)


if __name__ == "__main__":
    paths = bundled_scenarios()
    for name in sys.argv[1:] or paths:
        text = paths[name].read_text(encoding="utf-8")
        paths[name].write_text(_TABLE.sub(retuned, text), encoding="utf-8")
