import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[2] / "examples" / "benchmarks"))  # for its envs
sys.path.append(str(Path(__file__).parent / "adaptive"))  # for playing.py
