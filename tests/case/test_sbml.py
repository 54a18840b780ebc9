"""`fracrd import`, on models that are written here, against exact solutions and SciPy."""

import math
import tomllib

import libsbml
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from support import cli

import fracrd
from fracrd.case.source import open_case
from fracrd.errors import InputError
from fracrd.expressions.algebra import substitute
from fracrd.expressions.parser import parse
from fracrd.expressions.tree import Node, number, symbol
from fracrd.sbml.printing import text_of
from fracrd.sbml.writing import case_text


def ml(formula):
    return libsbml.writeMathMLToString(libsbml.parseL3Formula(formula)).partition("?>")[2]


def compartment(name, size, constant=True):
    return f'<compartment id="{name}" size="{size}" spatialDimensions="3" constant="{constant:d}"/>'


def species(name, start, inside="cell", amount=False, boundary=False, more=""):
    return (
        f'<species id="{name}" compartment="{inside}" '
        f'initial{"Amount" if amount else "Concentration"}="{start}" '
        f'hasOnlySubstanceUnits="{amount:d}" boundaryCondition="{boundary:d}" constant="false" {more}/>'
    )


def parameter(name, value=None, constant=True):
    return (
        f'<parameter id="{name}" constant="{constant:d}"' + f' value="{value}"' * (value is not None) + "/>"
    )


def reaction(name, left, right, law, local="", fast=False):
    def side(kind, numbers):
        each = '<speciesReference species="{}" stoichiometry="{}" constant="true"/>'.format
        return listed(kind, [each(*pair) for pair in numbers.items()])

    return (
        f'<reaction id="{name}" reversible="true" fast="{fast:d}">'
        f"{side('Reactants', left)}{side('Products', right)}"
        f"<kineticLaw>{ml(law)}{listed('LocalParameters', local)}</kineticLaw></reaction>"
    )


def rule(kind, name, formula):
    return f"<{kind}Rule" + f' variable="{name}"' * bool(name) + f">{ml(formula)}</{kind}Rule>"


def event(trigger, delay="", priority="", persistent=True, early=True, **values):
    each = [
        f'<eventAssignment variable="{name}">{ml(text)}</eventAssignment>' for name, text in values.items()
    ]
    extras = "".join(
        f"<{tag}>{ml(text)}</{tag}>" for tag, text in (("delay", delay), ("priority", priority)) if text
    )
    return (
        f'<event useValuesFromTriggerTime="{early:d}">'
        f'<trigger initialValue="false" persistent="{persistent:d}">'
        f"{ml(trigger)}</trigger>{extras}{listed('EventAssignments', each)}</event>"
    )


def listed(kind, items):
    return f"<listOf{kind}>{''.join(items)}</listOf{kind}>" if items else ""


def sbml(head="", notes="", **lists):
    lists = {"Compartments": [compartment("cell", 2)], "Species": [species("A", 1)]} | lists
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n<sbml xmlns="http://www.sbml.org/sbml/level3/version1/core" '
        f'level="3" version="1" {head}>'
        f"<model>{notes}{''.join(map(listed, lists, lists.values()))}</model></sbml>"
    )


@pytest.fixture
def imported(tmp_path):
    def of(text=None, end=1.0, encoding="utf-8", **lists):
        (tmp_path / "model.xml").write_text(text or sbml(**lists), encoding)
        return tomllib.loads(case_text(tmp_path / "model.xml", end))

    return of


def solved(case, times):
    return fracrd.solve(case, overrides={"output.times": times}).summary


TRANSPORT = {
    "FunctionDefinitions": [
        f'<functionDefinition id="mm">{ml("lambda(s, K, s/(K + s))")}</functionDefinition>'
    ],
    "Compartments": [compartment("cell", 2), compartment("nucleus", 0.5)],
    "Species": [
        species("A", 1),
        species("x", 3, amount=True),
        species("N", 0, "nucleus", more='conversionFactor="f"'),
        species("fuel", 4, boundary=True),
    ],
    "Parameters": [
        parameter("k", 0.7),
        parameter("t", 0.2),
        parameter("f", 3),
        parameter("gate", None, False),
    ],
    "InitialAssignments": [f'<initialAssignment symbol="N">{ml("k*x + gate")}</initialAssignment>'],
    "Rules": [rule("assignment", "gate", "A + sin(time)"), rule("rate", "fuel", "-fuel")],
    "Reactions": [
        reaction("bind", {"A": 2}, {"x": 1}, "cell*k*A^2 - t*x"),
        reaction(
            "pump",
            {"A": 1, "fuel": 1},
            {"N": 1},
            "gate*fuel*mm(A, k) - N",
            ['<localParameter id="k" value="5"/>'],
        ),
    ],
}


def test_amounts_concentrations_rules_and_local_names(imported):
    def rates(time, y):
        a, x, n, fuel = y
        bind = 2 * 0.7 * a**2 - 0.2 * x
        pump = (a + np.sin(time)) * fuel * a / (5 + a) - n
        return [(-2 * bind - pump) / 2, bind, 3 * pump / 0.5, -fuel]

    case = imported(**TRANSPORT)
    assert case["reactions"][0] == {"equation": "2 A <-> x_", "forward": "k", "backward": "t_"}
    assert [one["equation"] for one in case["reactions"][1:]] == ["A -> f N", "f N -> A"]
    found = solved(case, [1])
    a, x, n, fuel = solve_ivp(rates, (0, 1), [1, 3, 3.1, 4], rtol=1e-10, atol=1e-12).y[:, -1]
    expected = {"A": a, "x_": x / 2, "N": n, "fuel": fuel, "gate": a + np.sin(1)}
    assert {name: found[f"{name}_mean"][-1] for name in expected} == pytest.approx(expected, rel=2e-5)


def test_a_growing_compartment_dilutes(imported):
    case = imported(
        Compartments=[compartment("cell", 2, False)],
        Rules=[rule("rate", "cell", "cell")],
        Reactions=[reaction("decay", {"A": 1}, {}, "3*A*cell")],
    )
    assert solved(case, [1])["A_mean"][-1] == pytest.approx(np.exp(-4), rel=2e-5)


def test_algebraic_rules_are_solved(imported):
    case = imported(
        Parameters=[parameter("p", 1, False), parameter("q", 0, False)],
        Rules=[rule("rate", "A", "-q"), rule("algebraic", "", "p^2 - A"), rule("algebraic", "", "2*q - 4*p")],
    )
    assert list(case["definitions"]) == ["q"]
    assert solved(case, [0.5])["p_mean"][1] == pytest.approx(0.5, rel=2e-5)  # A' = −2√A


def test_events_at_fixed_times(imported):
    case = imported(
        end=6.0,
        Parameters=[parameter("k", 0, False), parameter("T", 2)],
        Rules=[rule("rate", "A", "k")],
        Events=[
            event("time >= 1", k="k + 1"),
            event("time > T", A="A + 10*k"),
            event("2*time >= 5", delay="0.5", early=False, A="A/2", k="time"),
            event("time >= 3.2 && time < 3.4", delay="0.5", persistent=False, A="0"),
            event("time >= 5", priority="1", early=False, A="A + k"),
            event("time >= 5", priority="2", A="1", k="-1"),
        ],
    )
    found = solved(case, [1, 2, 2.5, 3, 4, 5])["A_mean"]
    assert found == pytest.approx([1, 1, 2, 12.5, 6.5, 9.5, 0, -1], rel=1e-6, abs=1e-6)


def test_functions_of_mathml(imported):
    values = {
        "root(3, 8) + log(2, 32) + log10(1000) + ln(exponentiale)": 11,
        "ceil(-1.5) + floor(2.5)*factorial(4)": 47,
        "sec(0.3)*csch(0.4)/cot(0.5)": math.tan(0.5) / math.cos(0.3) / math.sinh(0.4),
        "arcsec(2) + arccoth(2) - arcsinh(1)": math.pi / 3 + math.atanh(0.5) - math.asinh(1),
        "piecewise(1, xor(true, 2 > 1), 2, !(1 < 2) || 3 <= 2, 3)": 3,
        "piecewise(1, 2 < 1, 5, lt(1, 2, 3))": 5,
        "(-2)^2 - 2^2^0.5 - (1 - 3) + avogadro/1e23": 6 - 2**2**0.5 + 6.02214179,
    }
    case = imported(
        Parameters=[parameter(f"p{k}") for k in range(len(values))],
        InitialAssignments=[
            f'<initialAssignment symbol="p{k}">{ml(text)}</initialAssignment>'
            for k, text in enumerate(values)
        ],
    )
    found = open_case(case).validated().parameters
    assert [found[f"p{k}"] for k in range(len(values))] == pytest.approx(list(values.values()), rel=1e-14)


@given(
    st.recursive(
        st.sampled_from([symbol("a"), symbol("b"), number(2), number(1e-7)]),
        lambda trees: (
            st.builds(lambda a: Node("neg", (a,)), trees)
            | st.builds(Node, st.sampled_from([*"+-*/^<", "==", "max"]), st.tuples(trees, trees))
        ),
        max_leaves=8,
    )
)
def test_a_trees_text_has_its_value(tree):
    values = {"a": number(0.7), "b": number(1.3)}
    np.testing.assert_allclose(substitute(parse(text_of(tree)), values).value, substitute(tree, values).value)


COMP = 'xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true"'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (sbml(COMP, Species=[species("A", 1, more='comp:a="b"')]), "the SBML package 'comp'"),
        (sbml(Constraints=[f"<constraint>{ml('A > 0')}</constraint>"]), "a constraint"),
        (sbml(Reactions=[reaction("r", {"A": 1}, {}, "A", fast=True)]), "the fast reaction r"),
        (sbml(Rules=[rule("rate", "A", "delay(A, 1)")]), "the rule for A: it uses delay"),
        (sbml(Events=[event("A < 0.5", A="1")]), "the event 1: its trigger depends on A"),
        (sbml(Events=[event("sin(time) > 0.5", A="1")]), "not linear in time"),
        (sbml(Events=[event("time >= 1", A="A^2")]), "the event 1: it must set A to"),
        (sbml(Events=[event("time >= 1", delay="1", A="2*A")]), "from an earlier value"),
        (
            sbml(Events=[event("time >= 1", A="1"), event("time >= 1", A="2")]),
            "no fixed priorities give their order",
        ),
        (sbml(Parameters=[parameter("k")]), "the parameter k: it has no value"),
        (sbml(Parameters=[parameter("k", "INF")]), "k: has the value inf"),
        (sbml(Rules=[rule("rate", "A", "B")]), "is not valid SBML: .*'B'"),
        (sbml(Things=["<thing/>"]), "is not valid SBML"),
        (sbml()[:-20], "is not XML, or is damaged"),
        ("<html/>", "is no SBML file"),
        ('<!DOCTYPE sbml [<!ENTITY a "b">]><sbml/>', "declares XML entities"),
        ("<sbml>" + "<a>" * 300, "nested more than"),
    ],
    ids=lambda value: value if len(value) < 50 else "",
)
def test_anything_else_is_refused_by_name(imported, text, message):
    with pytest.raises(InputError, match=f"model.xml: .*{message}"):
        imported(text)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_names_and_notes_stay_text(imported, tmp_path, encoding):
    notes = (
        '<notes><p xmlns="http://www.w3.org/1999/xhtml">In µM, für Zellen.\n[mesh]\nfile = "a"</p></notes>'
    )
    named = [species("A", 1, more='name="Ca&#10;[time]&#13;step = &quot;"')]
    assert imported(sbml(COMP, notes=notes, Species=named), encoding=encoding) == imported(sbml())
    imported(sbml(notes=notes, Species=named), encoding=encoding)
    text = case_text(tmp_path / "model.xml", 1)
    assert '# In µM, für Zellen. [mesh] file = "a"\n' in text
    assert '# Ca [time] step = "\n' in text


def test_the_command_keeps_a_file_that_is_there(tmp_path):
    model = tmp_path / "model.xml"
    out = tmp_path / "case.toml"
    model.write_text(sbml(**TRANSPORT))
    out.write_text("mine")
    refused = cli("import", model, "--out", out, status=2)
    assert "--overwrite" in refused.stderr
    assert out.read_text() == "mine"
    cli("import", model, "--out", model, "--overwrite", status=2)
    cli("import", model, "--out", out, "--end", "7", "--overwrite")
    assert open_case(out).validated().time.end == 7
