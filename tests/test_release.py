"""The promises of each release. Its own code wrote its folder of data; never regenerate that."""

import importlib
import inspect
import json
from pathlib import Path

import numpy as np
import pytest
from qiskit import qpy
from qiskit_aer.primitives import SamplerV2

from qiskit_optdetect import ChannelResult, DiscriminationResult, decode_counts
from qiskit_optdetect.cli import arguments, main

DATA = Path(__file__).parent / "data"
RELEASES = [f"release-{name}" for name in ("0.1", "daa2b0c", "41064f7", "5d2e7bd", "ce25488")]
PROMISES = {each: json.loads((DATA / each / "promises.json").read_text()) for each in RELEASES}

# Older versions of Qiskit cannot read the QPY inside some saved results.
pytestmark = pytest.mark.filterwarnings("ignore:This Qiskit cannot read")


def promised_items(kind):
    return [(release, key) for release in PROMISES for key in PROMISES[release].get(kind, ())]


def stored_circuits(release, name):
    with (DATA / release / f"{name}.qpy").open("rb") as file:
        return qpy.load(file)


def assert_takes(function, released):
    now = [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]
    positional = [each for each in released if each[1] != "KEYWORD_ONLY"]
    assert now[: len(positional)] == positional
    assert all(each in now for each in released)
    assert all(each[2] is not None for each in now if each not in released)


@pytest.mark.parametrize(("release", "path"), promised_items("api"))
def test_public_names_keep_their_places_and_arguments(release, path):
    promised, (module, _, name) = PROMISES[release]["api"][path], path.rpartition(".")
    thing = getattr(importlib.import_module(module), name)
    assert getattr(importlib.import_module(promised["module"]), name) is thing
    assert set(promised.get("bases", [])) <= {b.__name__ for b in getattr(thing, "__mro__", [])}
    if "parameters" in promised:
        assert_takes(thing, promised["parameters"])
    for member, parameters in promised.get("members", {}).items():
        assert hasattr(thing, member) or member in thing.__dataclass_fields__
        if parameters is not None:
            assert_takes(getattr(thing, member), parameters)


@pytest.mark.slow
@pytest.mark.parametrize("release", PROMISES)
def test_the_command_keeps_its_flags_and_keys(release, capsys):
    actions = arguments._parser()._actions
    flags = {flag: repr(action.default) for action in actions for flag in action.option_strings}
    assert PROMISES[release]["flags"].items() <= flags.items()
    assert main(["trine", "--json", "--shots", "10"]) == 0
    report = json.loads(capsys.readouterr().out)
    nested = (f"{part}.{key}" for part in ("circuit", "verification") for key in report[part])
    assert set(PROMISES[release]["json_keys"]) <= {*report, *nested}


@pytest.mark.parametrize(("release", "name"), promised_items("results"))
def test_saved_results_open_whole_and_save_again(release, name, tmp_path):
    promised = PROMISES[release]["results"][name]
    result = DiscriminationResult.load(DATA / release / f"{name}.npz")
    result.save(tmp_path / "again")
    for each in (result, DiscriminationResult.load(tmp_path / "again")):
        assert each.certificate.check()
        assert repr(each.strategy) == promised["strategy"]
        assert list(each.ensemble.labels) == promised["labels"]
        assert each.objective_value == pytest.approx(promised["objective_value"], abs=1e-12)
        assert each.certificate.upper_bound == pytest.approx(promised["upper_bound"], abs=1e-12)
        np.testing.assert_allclose(each.confusion_matrix, promised["confusion_matrix"], atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(("release", "name"), promised_items("channels"))
def test_saved_channel_results_open_whole_and_save_again(release, name, tmp_path):
    result = ChannelResult.load(DATA / release / f"channels-{name}.npz")
    result.save(tmp_path / "again")
    for each in (result, ChannelResult.load(tmp_path / "again")):
        assert each.certificate.check()
        found = each.to_dict()
        for key, value in PROMISES[release]["channels"][name].items():
            if key in ("labels", "adaptive"):
                assert found[key] == value
            else:
                np.testing.assert_allclose(found[key], value, rtol=0, atol=1e-12)
    assert result.verify(500, seed=1).consistent


@pytest.mark.slow
@pytest.mark.parametrize(("release", "name"), promised_items("circuits"))
def test_stored_circuits_decode_and_verify_as_before(release, name):
    promised = PROMISES[release]["circuits"][name]
    (circuit,) = stored_circuits(release, f"{name}-circuit")
    assert circuit.metadata["optdetect_format"] == promised["format"]
    decoded = decode_counts(circuit, dict(promised["counts"]))
    np.testing.assert_allclose(decoded, promised["decoded"], rtol=1e-14)
    result = DiscriminationResult.load(DATA / release / f"{name}.npz")
    if circuit.metadata["exact"]:
        score = result.evaluate(circuit)
        assert score.feasible
        assert score.shortfall <= 1e-7
    else:
        success = result.evaluate(circuit).success_probability
        assert success == pytest.approx(promised["success_probability"], abs=1e-12)
    assert result.verify(200, circuit=circuit, seed=1).consistent


@pytest.mark.parametrize(
    ("release", "result", "pubs"),
    [
        (RELEASES[0], "error-margin", "pubs"),
        *((release, name, f"{name}-pubs") for release, name in promised_items("circuits")),
    ],
)
def test_stored_pubs_can_still_be_analysed(release, result, pubs):
    job = SamplerV2(seed=1).run(stored_circuits(release, pubs), shots=200)
    loaded = DiscriminationResult.load(DATA / release / f"{result}.npz")
    assert loaded.analyze(job.result()).consistent
