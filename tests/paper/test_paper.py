import numpy as np
import pytest
from PIL import Image
from support import cli

import fracrd
from fracrd.errors import InputError
from fracrd.memory import weights
from fracrd.paper import quadrature
from fracrd.paper.findings import PaperSetup
from fracrd.paper.report import ITEMS, chosen, write_report


def sections(report):
    """The rows of each section's table, without its head."""
    return [
        [line.strip("| ").split(" | ") for line in section.splitlines() if line.startswith("|")][2:]
        for section in report.read_text().split("\n## ")[1:]
    ]


def compute(name, folder, **ends):
    (rows,) = sections(write_report([name], PaperSetup(folder, **ends), print))
    assert np.asarray(Image.open(folder / f"{name}.png").convert("HSV"))[..., 2].std() > 10
    return rows


def test_all_seventy_errors_of_the_tables_come_out_as_printed(tmp_path):
    done = cli("paper", "tables", cwd=tmp_path)
    rows = [row for table in sections(tmp_path / "results/paper/report.md") for row in table]
    assert len(rows) == 70
    assert [float(row[4]) for row in rows] == pytest.approx([float(row[3]) for row in rows], rel=1e-4)
    assert rows[1][2:6] == ["2^-6", "3.5869e-02", "3.5869e-02", "0.421"]
    assert "table-3" in done.stderr


@pytest.mark.parametrize(("order", "tempering"), [(0.5, 0), (1.5, 0.5)])
def test_the_papers_quadratures_give_the_weights(order, tempering):
    n = np.arange(quadrature.WINDOW + 1, 3000)
    exact = weights(order, 3000, step=0.01, tempering=tempering)[n]
    assert quadrature.trapezoidal_weights(n, order, 0.01, tempering, 256) == pytest.approx(exact, 1e-12, 0)
    assert quadrature.talbot_weights(n, order, 0.01, tempering, 36) == pytest.approx(exact, 1e-7, 0)


def test_the_integrand_sums_to_the_weights(tmp_path):
    assert max(float(row[-1]) for row in compute("figure-1", tmp_path)) < 1e-12


def test_method_two_is_the_more_accurate(tmp_path):
    errors = np.array([[float(cell.split()[0]) for cell in row[1:]] for row in compute("figure-2", tmp_path)])
    assert (errors[:3, 1] < errors[:3, 0]).all()
    assert errors[-1].max() < 1e-9


def test_weights_of_both_rules_for_orders_above_one(tmp_path):
    errors = np.array(compute("figure-4", tmp_path), float)[:, 2:]
    assert (errors < [1e-13, 1e-6]).all()


def test_tempering_holds_the_cubic_decay_up(tmp_path):
    rows = np.array(compute("figure-5", tmp_path), float)
    assert (np.diff(rows[:, 1:]) > 0).all()
    # With σ = 1 it has settled where σ^α (1 − u) = u³.
    assert 1 - rows[:, -1] == pytest.approx(rows[:, -1] ** 3, abs=1e-4)


def test_a_pattern_is_run_with_the_papers_settings_and_with_the_defaults(tmp_path):
    ((label, span, *_),) = compute("figure-11", tmp_path, end=2)
    default, paper = (fracrd.load(folder) for folder in sorted((tmp_path / "runs").iterdir()))
    assert label == "α = 0.5 and 1, d = 10, sin 5x"
    assert paper.info["history_vectors"] > 300 > 50 > default.info["history_vectors"]
    assert paper.info["stabilization"] == {"u": 2, "v": 2}
    assert paper.state(0)["u"] == pytest.approx(2 + 0.01 * np.sin(5 * paper.points[:, 0]), abs=1e-3)
    assert float(span.split()[-1]) == pytest.approx(paper.state()["u"].max(), abs=1e-3)


def test_the_direct_run_agrees_and_says_that_it_is_short(tmp_path):
    rows = compute("figure-12", tmp_path, end=4, direct_end=2)
    assert 0 < float(rows[0][2].split(",")[0]) < 1e-9
    assert "**The direct run is shortened** to t = 2" in (tmp_path / "report.md").read_text()


def test_items_come_in_the_papers_order_however_they_are_spelt():
    assert chosen(["Fig12", "table1", "figure-1", "fig_1"]) == ["figure-1", "table-1", "figure-12"]
    assert chosen([]) == chosen(["tables", "figures"]) == list(ITEMS)


def test_a_wrong_item_lists_them_all_and_writes_nothing(tmp_path):
    message = cli("paper", "table-1", "figure-13", cwd=tmp_path, status=2).stderr
    assert all(name in message for name in ITEMS)
    assert not list(tmp_path.iterdir())


def test_a_report_of_the_users_own_is_kept(tmp_path):
    (tmp_path / "report.md").write_text("mine")
    with pytest.raises(InputError, match="choose another --out"):
        write_report(["table-1"], PaperSetup(tmp_path), print)
    assert (tmp_path / "report.md").read_text() == "mine"
