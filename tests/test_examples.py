"""The examples, and every Python block of the README and the manual."""

import importlib
import inspect
import re
import runpy
import sys
from types import FunctionType

import matplotlib
import numpy as np
import pytest
from cases import BACK_ENDS, OBJECTIVES
from compilers import ROOT

matplotlib.use("Agg")

EXPECTED = {
    "fixed_buffers": {"level, root mean square": (0.2, 0.45)},  # it is 0.72 with the lamp off
    "cart_pole": {"mean cost": (0, 17), "last angle, rad": (-0.05, 0.05)},
    "jacketed_reactor": {"c_B for a target of 0.6": (0.59, 0.61), "c_B for a target of 0.8": (0.79, 0.81)},
    "tclab": {"T1, °C": (44.5, 45.5), "T2, °C": (34.5, 35.5), "learnt ambient, °C": (24, 26)},
    "wall": {"dual control, mean cost": (0.6, 0.75), "ordinary MPC, samples in the wall, %": (25, 50)},
    "race_car": {
        "dual control, mean lap, s": (4.2, 4.5),
        "ordinary MPC, samples beyond the worst limit, %": (20, 40),
    },
    "building": {"ordinary MPC, samples too cold": (10, 40), "dual control, samples too cold": (0, 3)},
    "house": {
        "dual control, the bill": (24, 28),
        "dual control, the peak, kW": (2.3, 3.5),
        "dual control, switches": (10, 40),
        "dual control, samples too cold": (0, 3),
    },
    "robot": {
        "by itself, least gap": (0, 0.05),
        "by itself, last x": (5.8, 6),
        "told to pass on the left, y at the disc": (0.5, 0.65),
    },
    "wrong_room": {
        "adapt=False, 10 K colder, too cold, %": (10, 25),
        "the default, 10 K colder, too cold, %": (0, 2),
        "the default, colder, with draughts, too cold, %": (0, 2),
        "W that it found, over the stated": (6, 13),
    },
    "arm": {"the hand's last miss, mm": (0, 10), "samples with a joint too fast, %": (0, 3)},
    "network": {"the network's error, mm": (0, 3), "level": (0.7, 0.8), "samples too full, %": (0, 2)},
    "gym_pendulum": {"episodes that end upright, of 20": (20, 20), "mean return": (-300, -100)},
    "mujoco_cart_pole": {"mean cost on MuJoCo": (19, 23), "largest angle in the last second, rad": (0, 0.02)},
    "no_offset": {"offset without the recipe, %": (5, 25), "offset with the recipe, %": (0, 0.5)},
}


@pytest.mark.parametrize("name", EXPECTED)
@pytest.mark.slow(*EXPECTED.keys() - {"fixed_buffers", "mujoco_cart_pole"})
def test_example(name, capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name])
    runpy.run_path(ROOT / "examples" / f"{name}.py", run_name="__main__")
    printed = dict(line.split(": ") for line in capsys.readouterr().out.splitlines())
    for figure, (least, most) in EXPECTED[name].items():
        assert least <= float(printed[figure]) <= most


@pytest.mark.slow
def test_the_closed_loops_give_the_manuals_tables(capsys):
    runpy.run_path(ROOT / "examples" / "closed_loops.py", run_name="__main__")
    printed = dict(line.split(": ") for line in capsys.readouterr().out.splitlines())

    def first_figure(row):
        return float(re.search(r"\d[\d.]*", printed[row])[0])

    for plant in ("wall", "wall, one iteration", "light and dark", "room"):
        assert first_figure(f"{plant}, dual") < 0.6 * first_figure(f"{plant}, nominal")
    for percent in (1, 5, 10):
        assert first_figure(f"hard room, dual, risk {percent}%") == pytest.approx(percent, rel=0.3)


# The files that EXPECTED does not name, each with the test that runs it or the example that uses it.
RUN_BY = {
    "arm.urdf": "examples/arm.py",
    "closed_loops.py": "tests/test_examples.py",
    "distillation.py": "tests/test_from_a_log.py",
    "firmware/board.c": "examples/firmware/run.py",
    "firmware/board.h": "examples/firmware/main.c",
    "firmware/board.ld": "examples/firmware/run.py",
    "firmware/main.c": "examples/firmware/run.py",
    "firmware/run.py": "tests/test_firmware.py",
    "from_a_log.py": "tests/test_from_a_log.py",
    "hil_device.c": "tests/test_hil_reactor.py",
    "hil_serial.py": "tests/test_hil_reactor.py",
    "plc_modbus.py": "tests/test_link_plc_examples.py",
    "plc_opcua.py": "tests/test_link_plc_examples.py",
    "simulated_plc.py": "examples/plc_modbus.py",
    "tclab_board.py": "examples/tclab_serial.py",
    "tclab_serial.py": "tests/test_hil_tclab.py",
    "urdf.py": "examples/arm.py",
}


def test_every_example_is_run():
    folder = ROOT / "examples"
    files = {
        file.relative_to(folder).as_posix()
        for file in folder.rglob("*")
        if file.suffix in (".py", ".c", ".h", ".ld", ".urdf")
    }
    assert files == RUN_BY.keys() | {f"{name}.py" for name in EXPECTED}
    for file, user in RUN_BY.items():
        assert (folder / file).name.removesuffix(".py") in (ROOT / user).read_text("utf-8")


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("solver", BACK_ENDS)
@pytest.mark.slow
def test_the_recipe_leaves_no_offset(objective, solver):
    example = runpy.run_path(ROOT / "examples" / "no_offset.py")
    assert example["offset_percent"](example["RECIPE"], objective=objective, qp_solver=solver) < 0.5


def test_the_arm_gains_the_energy_that_its_motors_give():
    arm = runpy.run_path(ROOT / "examples" / "urdf.py")["Arm"](ROOT / "examples" / "arm.urdf", "hand")
    q, v, u = np.random.default_rng(0).normal(size=(3, 7))
    a, weight = arm.rates(np.r_[q, v], u, ())[1], arm.terms(q, 0 * v)[1]
    kinetic = [(v + h * a) @ arm.terms(q + h * v, v)[0] @ (v + h * a) / 2 for h in (-1e-7, 1e-7)]
    assert np.diff(kinetic)[0] / 2e-7 == pytest.approx((u - weight) @ v, rel=1e-6)


PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def runnable_blocks(page):
    blocks = re.findall(r"^(<!-- needs [^\n]*\n)?```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)
    return [code for needs, code in blocks if not needs]


def test_the_readmes_five_lines_run_on_the_tutorials_log(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(runnable_blocks(ROOT / "docs" / "tutorial.md")[0], names)
    exec(re.search(r"tutorial's log -->\n```python\n(.*?)```", PAGES[0].read_text("utf-8"), re.S)[1], names)
    assert names["controller"].objective == "dual"


@pytest.mark.parametrize(
    "page", [page for page in PAGES if runnable_blocks(page)], ids=lambda page: page.name
)
@pytest.mark.slow(*{page.name for page in PAGES} - {"README.md", "tutorial.md"})
def test_a_pages_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "page"}
    exec(compile("\n".join(runnable_blocks(page)), page.name, "exec"), names)
    assert "sr" in names


def test_the_blocks_that_need_hardware_compile():
    for page in PAGES:
        for code in re.findall(r"^<!-- needs .*?```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S):
            compile(code, page.name, "exec")


@pytest.mark.parametrize("module", ["srmpc_nb", "srmpc_nb.plants", "srmpc_nb.link"])
def test_every_public_name_has_a_docstring(module):
    """The manual's API reference is made from them."""
    module = importlib.import_module(module)
    public = {name: getattr(module, name) for name in module.__all__}
    for name, owner in list(public.items()):
        for base in owner.__mro__ if inspect.isclass(owner) else ():
            for key, member in vars(base).items() if base.__module__.startswith("srmpc_nb") else ():
                if key[0] != "_" and isinstance(member, FunctionType | classmethod | staticmethod):
                    public[f"{name}.{key}"] = getattr(owner, key)
    assert [name for name, member in public.items() if not inspect.getdoc(member)] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)[^)]*\)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
