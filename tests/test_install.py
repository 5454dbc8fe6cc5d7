import os
import subprocess
import sys
from pathlib import Path

from servers import wait_until

CHECKOUT = Path(__file__).resolve().parent.parent


def test_a_built_wheel_holds_the_models_and_runs_the_demo_outside_the_checkout(tmp_path, launch):
    def pip(*arguments):
        subprocess.run([sys.executable, "-m", "pip", "--disable-pip-version-check", *arguments], check=True)

    site = tmp_path / "site"
    pip("wheel", "--no-deps", "--wheel-dir", tmp_path, CHECKOUT)
    pip("install", "--no-deps", "--no-index", "--target", site, *tmp_path.glob("*.whl"))
    packed = {path.name for path in (site / "pfstream" / "_data" / "models").glob("*.toml")}
    assert packed == {path.name for path in (CHECKOUT / "models").glob("*.toml")} != set()
    assert (site / "pfstream" / "py.typed").is_file()

    # The dependencies come from this environment; PYTHONPATH puts the wheel's copy before the checkout.
    env = os.environ | {"PYTHONPATH": str(site)}
    where = [sys.executable, "-c", "import pfstream; print(pfstream.__file__)"]
    assert subprocess.check_output(where, cwd=tmp_path, env=env, text=True).startswith(str(site))
    program = (sys.executable, site / "bin" / "pfstream")
    demo = launch("demo", "--listen", ":0", "--speed", 1, program=program, env=env)
    wait_until(
        lambda: demo.metric("pfstream_remaining_seconds", asset="simulated-ebike", bound="median"),
        "a prediction on /metrics",
    )
