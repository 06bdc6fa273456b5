"""``python -m muffin_task`` is the ``muffin`` command."""

from muffin_task.cli import main

main(prog_name="muffin")
