"""What only a caller of the library can get wrong. test_solve.py holds the rest."""

import pytest

from haulplan.algorithms import InvalidProblemError
from haulplan.algorithms.admission import desirability
from haulplan.algorithms.batch_flow import Request, max_flow
from haulplan.algorithms.fitting import ExactFit
from haulplan.algorithms.mobile_broadcast import mobile_broadcast
from haulplan.algorithms.ranges import RangeBlocks, RangeTree
from haulplan.algorithms.tree_aggregates import HeavyLight
from haulplan.algorithms.trees import RootedTree

NAN = float("nan")
PAIR = RootedTree(2, [(0, 1)])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: max_flow([1, NAN], []), r"capacities\[1\] must be a finite number"),
        (lambda: max_flow([1], [Request(0, 0, "1")]), r"requests\[0\]: the demand must be a finite number"),
        (lambda: desirability(1, 0, 1), "the width must be above 0"),
        (lambda: RangeTree([1]).minimum(0.0, 0), "there is no slot 0.0"),
        (lambda: RangeBlocks([1], block_size=0), "the block size must be at least 1"),
        (lambda: ExactFit([0.1]), "needs integers or fractions"),
        (lambda: HeavyLight(PAIR, [NAN], "min"), r"edge_weights\[0\]: a weight must be a finite number"),
        (lambda: HeavyLight(PAIR, [1], "mean"), "one of sum, xor, min, max"),
        (lambda: HeavyLight(PAIR, [1], "sum", on="links"), "on edges or vertices"),
        (lambda: mobile_broadcast([0], 1, 1, "quick"), "the methods are linear, binary-search"),
    ],
)
def test_the_error_names_the_value(call, message):
    with pytest.raises(InvalidProblemError, match=message):
        call()


@pytest.mark.parametrize("kind", [RangeTree, RangeBlocks])
def test_a_refused_update_changes_nothing(kind):
    free = kind([1, 2, 3])
    for arguments in ((0, 3, 1), (-1, 1, 1), (0, 2, NAN)):
        with pytest.raises(InvalidProblemError):
            free.add(*arguments)
    assert free.values() == [1, 2, 3]
