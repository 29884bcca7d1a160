"""Any combination of options fits, forecasts, saves and reloads, or is refused with the reason."""

import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import torchdmd
from tests.helpers import randn, relative, waves
from torchdmd import DelayDMD, ExtendedDMD, KernelDMD, LowRankDMD
from torchdmd.dictionaries import Polynomial, RadialBasis

REASONS = "needs whole trajectories|takes no ridge|takes one trajectory|cannot be combined"
some = st.sampled_from
COMMON = {
    "rank": some([2, 0.99, "auto", None]),
    "ridge": some([0.0, 1e-4, "auto"]),
    "scale": some([None, "std", [1.0, 20.0, 0.5]]),
}
LINEAR = COMMON | {
    "center": st.booleans(),
    "method": some(["optimal", "exact", "tls", "companion"]),
}
OVER_A_HORIZON = {
    "delays": some([2, 4]),
    "horizon": some([1, 2, 5]),
    "shared": st.booleans(),
    "center": some([False, True, "last", "window"]),
}
LIFTED = COMMON | {"delays": some([1, 2]), "relift": st.booleans()}
RECIPES = st.one_of(
    st.tuples(st.just(kind), st.fixed_dictionaries(options))
    for kind, options in (
        (LowRankDMD, LINEAR),
        (DelayDMD, LINEAR | {"delays": some([1, 4])}),
        (DelayDMD, COMMON | OVER_A_HORIZON),
        (ExtendedDMD, LIFTED | {"dictionary": some([Polynomial(2), RadialBasis(8)])}),
        (KernelDMD, LIFTED | {"kernel": some(["rbf", "polynomial"]), "nystrom": some([None, 15])}),
    )
)


@settings(max_examples=300, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    recipe=RECIPES,
    controls=some([0, 2]),
    runs=some([1, 2]),
    dtype=some([np.float64, np.float32, np.complex128]),
)
@pytest.mark.filterwarnings("ignore::torchdmd.NumericalWarning")
def test_options_work_together(recipe, controls, runs, dtype, tmp_path):
    kind, options = recipe
    phase = 1 + 1j if dtype is np.complex128 else 1
    x = np.stack([waves(70, 3, noise=0.05, seed=seed)[0] + 1 for seed in range(runs)]) * phase
    x = x.astype(dtype)
    u = (
        randn(np.random.default_rng(0), runs, 70, controls).astype(x.real.dtype)
        if controls
        else None
    )
    try:
        model = kind(**options).fit(x, inputs=u)
    except ValueError as error:
        pytest.ExceptionInfo.from_exception(error).match(REASONS)
        return
    forecast = model.forecast(x[:, :20], 3, u)
    assert forecast.shape == (runs, 3, 3)
    assert forecast.numpy().dtype == dtype
    assert forecast.isfinite().all()
    start = 20 - model.context
    alone = model.forecast(x[-1, start:20], 3, u if u is None else u[-1, start:22])
    assert relative(alone, forecast[-1]) < (0.05 if dtype is np.float32 else 1e-6)
    assert model.amplitudes(x[:, :20]).shape == (runs, len(model.spectrum()))
    torchdmd.save(model, tmp_path / "model.pt")
    fresh = kind(**options)
    fresh.load_state_dict(model.state_dict())
    for copy in (torchdmd.load(tmp_path / "model.pt"), fresh):
        assert torch.equal(copy.forecast(x[:, :20], 3, u), forecast)


@pytest.mark.parametrize(
    ("history", "inputs", "message"),
    [
        ((2, 3), (30, 1), "from the last 3 snapshot"),
        ((9, 2), (30, 1), "history of shape"),
        ((9, 3), (12, 1), r"\(\.\.\., 13, 1\), starting where"),
        ((9, 3), None, "control inputs"),
        ((2, 9, 3), (5, 30, 1), "broadcast"),
    ],
)
def test_a_wrong_forecast_call_names_what_it_needs(history, inputs, message):
    model = DelayDMD(3).fit(torch.randn(50, 3), inputs=torch.randn(50, 1))
    with pytest.raises(ValueError, match=message):
        model.forecast(torch.ones(history), 5, inputs and torch.ones(inputs))
