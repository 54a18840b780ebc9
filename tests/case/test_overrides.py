import pytest

from fracrd import InputError
from fracrd.case.overrides import apply_overrides
from fracrd.case.source import open_case

TERMS = {"species": {"u": {"memory": [{"alpha": 1}, {"rate": 2, "weight": 3}]}}}


def test_a_step_and_a_tolerance_withdraw_each_other():
    paper = {"time": {"step": 1, "end": 2, "start": "paper"}, "memory": {"modes": 9, "horizon": 3}}
    adaptive = apply_overrides(paper, {"time.tolerance": 0.1, "time.max_step": 1})
    assert adaptive == {"time": {"tolerance": 0.1, "max_step": 1, "end": 2}, "memory": {"horizon": 3}}
    assert apply_overrides(adaptive, {"time.step": 1})["time"] == {"step": 1, "end": 2}


@pytest.mark.parametrize("order", [1, -1])
def test_keys_given_together_all_stay(order):
    both = dict([("time.step", 1), ("time.tolerance", 2)][::order])
    assert apply_overrides({}, both) == {"time": {"step": 1, "tolerance": 2}}


def test_memory_and_an_order_withdraw_each_other():
    single = apply_overrides(TERMS, {"species.u.alpha": 0.5})
    assert single == {"species": {"u": {"alpha": 0.5}}}
    assert apply_overrides(single, {"species.u.memory": TERMS["species"]["u"]["memory"]}) == TERMS


def test_an_override_reaches_into_a_list():
    changed = apply_overrides(TERMS, {"species.u.memory.1.alpha": 0.5})
    assert changed["species"]["u"]["memory"] == [{"alpha": 1}, {"alpha": 0.5, "weight": 3}]
    for key in ("species.u.memory.2.alpha", "species.u.memory.alpha"):
        with pytest.raises(InputError, match=r"species\.u\.memory is a list of 2; .* as in memory\.0"):
            apply_overrides(TERMS, {key: 0.5})


@pytest.mark.parametrize(
    ("overrides", "advice"),
    [
        ({"d": 20}, "as in parameters.d"),
        ({"end": 20}, "as in time.end"),
        ({"events.0.time": 1}, "the case has no events"),
        ({"output.times": "0.1,0.5"}, r"as in \[0.1, 0.5\]"),
        ({"mesh.size": [-5, 5]}, "size = 10 and origin = -5"),
        ({"species.u.diffusion": 1}, "did you mean 'diffusivity'"),
        ({"species.u.boundary.left": 0}, "a side takes { value"),
        ({"species.u.initial": "e^x"}, r"write exp\(a\)"),
        (["time.end=1"], "overrides: needs a dict"),
    ],
)
def test_an_ordinary_slip_is_told_what_to_write(overrides, advice):
    with pytest.raises(InputError, match=advice):
        open_case("brusselator-1d", overrides).validated()
