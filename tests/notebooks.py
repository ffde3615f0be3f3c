"""Run a notebook's cells in IPython, and print how many pictures they show.

No kernel is involved, because its sockets can lose a message and then wait for minutes.
"""

import json
import sys
from pathlib import Path

import matplotlib
from IPython.core.interactiveshell import InteractiveShell
from IPython.utils.capture import capture_output


class Shell(InteractiveShell):
    def enable_gui(self, gui=None):
        """Inline pictures need no event loop."""


def pictures_in(path):
    sys.path.insert(0, str(path.parent))  # Jupyter runs a notebook in its own folder.
    shell = Shell.instance()
    shell.display_formatter.active_types = shell.display_formatter.format_types
    shell.enable_matplotlib("inline")
    # Qiskit recognises only this full name of the backend, and otherwise shows a drawing twice.
    matplotlib.rcParams["backend"] = "module://matplotlib_inline.backend_inline"
    count = 0
    for cell in json.loads(path.read_text(encoding="utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            with capture_output(stderr=False) as captured:
                outcome = shell.run_cell("".join(cell["source"]))
            outcome.raise_error()
            last_value, _ = shell.display_formatter.format(outcome.result)
            shown = [last_value, *(output.data for output in captured.outputs)]
            count += sum("image/png" in formats for formats in shown)
    return count


if __name__ == "__main__":
    print(pictures_in(Path(sys.argv[1])))
