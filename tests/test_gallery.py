"""`solve()` with no options gets the gallery's published models right, and says so."""

import pytest
from gallery import FOLDER, model_of, references, variables

NAMES = sorted(path.stem for path in FOLDER.glob("*.py"))


@pytest.mark.parametrize("name", NAMES)
def test_with_no_options_the_solution_matches_the_reference(name):
    model, known = model_of(name), references(name)
    solution = model.solve(verbose=False)
    assert solution.accurate and known
    for state, markov_state, period, variable, value, tolerance in known:
        [found] = variables(model, solution, state, markov_state, period)[variable]
        assert found == pytest.approx(value, abs=tolerance), (variable, state, markov_state, period)


def test_the_page_shows_each_model_with_its_figure():
    page = (FOLDER.parents[1] / "docs" / "gallery.md").read_text()
    assert [name for name in NAMES if f"gallery/{name}.py" not in page or f"gallery/{name}.png" not in page] == []
