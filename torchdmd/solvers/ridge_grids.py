"""The ridges that each search tries. They differ with what a trial costs and what it needs."""


def _powers(first: int, last: int, per_decade: int = 1) -> tuple[float, ...]:
    return tuple(10 ** (-k / per_decade) for k in range(first * per_decade, last * per_decade + 1))


# These rise. One SVD serves them all, and the compressed pairs resolve the smallest.
ONE_STEP = (1e-15, 1e-12, 1e-10, 1e-8, 1e-7, *_powers(1, 6, 2)[::-1])
# Each of these costs a Cholesky factor, and a Gram matrix resolves no less.
LARGE = _powers(1, 11)[::-1]
# Long horizons need more damping, and moments resolve no less than 1e-10.
HORIZON = (*_powers(0, 5, 2), 1e-6, 1e-7, 1e-8, 1e-10, 0.0)
# Each of these costs a backtest of `select`'s, which prints them.
BACKTESTED = (1.0, 0.1, 3e-2, 1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 1e-5, 1e-6, 1e-8, 1e-10, 0.0)
KERNEL = _powers(1, 11)
