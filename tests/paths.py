from pathlib import Path

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "data"
INPUTS = DATA / "inputs"
STORED = DATA / "format-1"  # by release 0.1.0
STORED_0_2 = DATA / "release-0.2.0"
STORED_0_3 = DATA / "release-0.3.0"
