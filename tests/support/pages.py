"""Running the snippets of a page of the manual."""

import contextlib
import os
import re
import signal
import subprocess
import tempfile
import tomllib


def run_page(page, folder, programs):
    """Returns how many blocks ran. `programs` is the folder with `python` and `safedmd`."""
    environment = os.environ | {"PATH": f"{programs}{os.pathsep}{os.environ['PATH']}", "MPLBACKEND": "agg"}
    environment["XDG_RUNTIME_DIR"] = str(folder)  # a default endpoint of its own
    script, count = [], 0
    for language, code in re.findall(
        r"^```(\w+)\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL
    ):
        if language == "toml":
            tomllib.loads(code)
        if named := re.match(r"(?:#|/\*) file: (\S+)", code):
            (folder / named[1]).write_text(code, encoding="utf-8")
        elif language == "sh":
            # A process that was put in the background has to succeed too, which a bare `wait` would not show.
            _run(["bash", "-ec", re.sub(r"^wait$", "wait $!", code, flags=re.MULTILINE)], folder, environment)
            count += 1
        elif language == "python":
            script.append(code)
            count += 1
    if script:  # together and last, since they share their names
        _run([programs / "python", "-c", "\n".join(script)], folder, environment)
    return count


def _run(command, folder, environment):
    with tempfile.TemporaryFile() as output:
        options = {"stdin": subprocess.DEVNULL, "stdout": output, "stderr": output, "start_new_session": True}
        with subprocess.Popen(command, cwd=folder, env=environment, **options) as process:
            try:
                process.wait(300)
            finally:
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
        output.seek(0)
        text = output.read().decode(errors="replace")
    assert (process.returncode, "Traceback" in text) == (0, False), f"{command[-1]}\n{text}"
