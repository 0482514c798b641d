"""What keeps a reader's notebook running, whatever is typed into its parameters."""

import symtable
from contextlib import ExitStack
from functools import cache
from typing import Any

import matplotlib.pyplot as plt

from . import checks
from .parameters import ranges


def explore() -> None:
    """Let a notebook carry on past a failed check, and past a parameter outside its range.

    From here on a failed check shows ✗ with the two values, and does not raise `CheckFailed`.
    In Jupyter, a parameter outside the range in its comment gets a notice. Until it is put back,
    a cell that fails says why in one line, and the later cells still run. In JupyterLab, a
    solution shows no output while its code is folded.
    """
    checks.settings.raises = False
    if shell := checks.notebook_shell():
        _watch(shell)


class _Watcher:
    def __init__(self, shell: Any) -> None:
        self.shell = shell
        self.complaints: dict[str, str] = {}
        self.before: dict[str, Any] = {}

    def start(self, _: Any) -> None:
        self.before = dict(self.shell.user_ns)
        self.shell.set_custom_exc((Exception,) if self.complaints else (), _no_traceback)

    def finish(self, result: Any) -> None:
        if result is None:
            return
        if self.complaints and isinstance(result.error_in_exec, Exception):
            self.explain(result.error_in_exec)
            self.forget_stale_results(result.info.raw_cell)
            result.error_in_exec = None  # Jupyter would cancel the cells that wait to run.
        elif result.success:
            self.inspect_parameters(result.info.raw_cell)
        self.before = {}

    def inspect_parameters(self, source: str) -> None:
        for parameter in ranges(source):
            self.complaints.pop(parameter.name, None)
            if complaint := parameter.complaint(self.shell.user_ns.get(parameter.name)):
                self.complaints[parameter.name] = complaint
                print(f"! {complaint}. The cells below will try it, but may fail or be slow.")

    def explain(self, error: Exception) -> None:
        cause = str(error) or type(error).__name__
        if isinstance(error, NameError):
            cause = f"it needs {error.name}, from a cell that did not finish"
        print(f"! This cell stopped: {cause}\n  Above, {' and '.join(self.complaints.values())}.")

    def forget_stale_results(self, source: str) -> None:
        """Or the next cell would show an earlier run's results as those of the new values."""
        names = self.shell.user_ns
        for symbol in symtable.symtable(
            self.shell.transform_cell(source), "", "exec"
        ).get_symbols():
            name = symbol.get_name()
            if symbol.is_assigned() and names.get(name) is self.before.get(name):
                names.pop(name, None)


def _keep_solutions_closed(shell: Any) -> None:
    """Or running all cells would print the answers. JupyterLab sends a cell's metadata with it."""
    from IPython.utils.capture import capture_output

    silence = ExitStack()

    def start(_: Any) -> None:
        cell = shell.get_parent().get("metadata", {})
        if "solution" in cell.get("tags", ()) and cell.get("jupyter", {}).get("source_hidden"):
            silence.enter_context(capture_output())
            silence.callback(setattr, shell, "ast_node_interactivity", shell.ast_node_interactivity)
            shell.ast_node_interactivity = "none"

    shell.events.register("pre_run_cell", start)
    shell.events.register("post_run_cell", lambda _: silence.close())


def _no_traceback(*_: Any, **__: Any) -> None:
    plt.close("all")


@cache
def _watch(shell: Any) -> None:
    watcher = _Watcher(shell)
    shell.events.register("pre_run_cell", watcher.start)
    shell.events.register("post_run_cell", watcher.finish)
    if hasattr(shell, "kernel"):
        _keep_solutions_closed(shell)
