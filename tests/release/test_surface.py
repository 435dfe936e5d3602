"""Programs that were written against version 0.1.0 keep running, and their seeds keep their draws."""

import json

import numpy as np
import pytest

import pymc_krylov as pk

from .surface import DATA, DRAWS, PATHS, describe, given, resolve, thinned

SURFACE = json.loads((DATA / "surface.json").read_text("utf-8"))


@pytest.mark.parametrize("path", SURFACE)
def test_a_name_keeps_its_path_and_parameters(path):
    released, present = SURFACE[path], describe(path)
    positional = [each for each in released if each[1] != "KEYWORD_ONLY" and not each[1].startswith("VAR")]
    assert [each[0] for each in present[: len(positional)]] == [each[0] for each in positional]
    by_name = {name: (kind, default) for name, kind, default in present}
    for name, kind, default in released:
        assert by_name[name][0] == kind
        assert default is None or by_name[name][1] == default
    known = [each[0] for each in released]
    assert not [
        name for name, kind, default in present if name not in known and default is None and kind != "attribute"
    ]


def test_the_package_exports_what_it_did():
    assert {path for path in PATHS if "." not in path} | {"problems"} <= set(pk.__all__)


def test_results_are_of_the_classes_at_the_released_paths():
    problem = pk.LinearProblem(**given())
    post, approximation, rows = problem.posterior(), problem.low_rank(5, rng=0), np.eye(35)[:4]
    results = {
        "posterior.Posterior": post,
        "low_rank.LowRankPosterior": approximation,
        "results.Report": post.report,
        "information.Information": post.information(),
        "answers.spread.Spread": post.sd(),
        "answers.spread.Prediction": post.predict(rows),
        "answers.functionals.Functional": post.functional(rows),
        "answers.sensors.Design": post.place_sensors(rows, 0.1, 2),
        "answers.validation.LeaveOneOut": post.loo(),
        "hybrid.Hybrid": problem.hybrid(),
        "problem.Bidiagonalisation": problem.gen_gk(3),
        "bounds.Bounds": approximation.bounds,
    }
    assert not [path for path, result in results.items() if not isinstance(result, resolve(f"inference.{path}"))]


@pytest.mark.parametrize("name", DRAWS)
def test_a_seed_keeps_its_draws(name):
    with np.load(DATA / "draws.npz") as released:
        np.testing.assert_allclose(thinned(DRAWS[name]()), released[name], rtol=0, atol=2e-3)
