"""Where the tests find the checkout, the frozen samples, and the measured logs if there are any."""

from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
FROZEN = ROOT / "tests" / "frozen"
MEASURED = ROOT.parent / "shared" / "data"
