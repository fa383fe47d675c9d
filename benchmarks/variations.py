"""The cooperative benchmark on jobs that suit it less."""

from benchmarks.cooperative import compare
from tests.openfoam import COARSE, FINE


def main(rounds: int) -> None:
    compare("balanced", "1,1", 6, FINE, rounds)
    compare("split 1:3", "1,3", 6, FINE, rounds)
    compare("small mesh, split 1:15", "1,15", 60, COARSE, rounds, lone=True)
    compare("four ranks, split 1:1:1:13", "1,1,1,13", 4, FINE, rounds, lone=True)
