"""An FMU's variables, and the modelDescription.xml that lists them."""

import copy
import re
from typing import NamedTuple
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np

from ..kernels.codes import PREPARED
from ..problem.lowering import tables_of
from ..runtime.controller import Controller

TOOL = "srmpc_nb"

# XML cannot hold most of these, and FMI forbids tabs and line breaks in a name.
_NOT_IN_A_NAME = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")
_DEFAULT_SAMPLES = 100  # of the experiment that a master proposes


class Variables(NamedTuple):
    """The reals with their start values, in the order of their value references."""

    inputs: dict[str, float]  # the readings, and then the columns of each track
    answers: dict[str, float]
    estimates: dict[str, float]
    track_starts: list[int]  # among the inputs, with the end of the last

    @property
    def outputs(self) -> tuple[str, ...]:
        return (*self.answers, "status", *self.estimates)


def variables_of(controller: Controller) -> Variables:
    """Inputs start at what the controller expects, so that one which is not connected changes nothing."""
    problem, model, ready = controller.problem, controller.problem.model, copy.copy(controller)
    if ready._ws.phase != PREPARED:
        ready.prepare()
    labels = model._signature.labels
    for name in (*model.state_names, *model.input_names, *problem.forecast, *problem.estimate):
        if not name or _NOT_IN_A_NAME.search(name):
            raise ValueError(f"a name in an FMU cannot be empty or hold a control character, got {name!r}")

    inputs = [(f"y[{i}]", value) for i, value in enumerate(np.nan_to_num(ready._ws.y_expected))]
    columns = {"x_ref": model.state_names, "u_ref": model.input_names}
    track_starts = [len(inputs)]
    for (track, rows), cursor in zip(tables_of(problem).items(), ready._ws.cursor, strict=True):
        if track in columns:
            names = [f"{track}.{name}" for name in columns[track]]
        elif track == "output_ref":
            names = [f"{track}[{i}]" for i in range(rows.shape[1])]
        else:
            names = [f"forecast.{name}" for name in labels([track.removeprefix("forecast.")])]
        inputs += zip(names, rows[np.clip(cursor - 1, 0, len(rows) - 1)], strict=True)
        track_starts.append(len(inputs))

    names = [f"x_hat.{name}" for name in model.state_names]
    names += [
        f"{'error' if n in problem.forecast else 'params'}.{e}" for n in problem.estimate for e in labels([n])
    ]
    estimates = list(zip(names, controller._ws.estimate, strict=True))
    taken = {"time", "status", *dict(inputs), *names}  # masters use the first for their own column
    prefix = "u." * bool(taken.intersection(model.input_names))
    answers = [
        (prefix + name, value) for name, value in zip(model.input_names, ready._ws.answer, strict=True)
    ]
    every = [name for name, _ in (*inputs, *answers, *estimates)]
    for name in (name for name in every if every.count(name) > 1):
        raise ValueError(f"two variables of the FMU would have the name {name!r}: rename one in the model")
    groups = ({name: float(value) for name, value in group} for group in (inputs, answers, estimates))
    return Variables(next(groups), next(groups), next(groups), track_starts)


def model_description(name: str, guid: str, variables: Variables, period: float, files: list[str]) -> bytes:
    about = (
        f"A model predictive controller that samples every {period:g} s. Its outputs come one communication "
        "step after their readings, so keep that step short."
    )
    root = Element("fmiModelDescription", fmiVersion="2.0", modelName=name, guid=guid, description=about)
    root.attrib |= {"generationTool": TOOL, "variableNamingConvention": "flat"}
    can = ("canHandleVariableCommunicationStepSize", "canGetAndSetFMUstate", "canSerializeFMUstate")
    unit = SubElement(root, "CoSimulation", {"modelIdentifier": name} | dict.fromkeys(can, "true"))
    sources = SubElement(unit, "SourceFiles")
    for file in files:
        SubElement(sources, "File", name=file)
    categories = SubElement(root, "LogCategories")
    for category in ("logStatusWarning", "logStatusError"):
        SubElement(categories, "Category", name=category)
    times = {"startTime": 0.0, "stopTime": _DEFAULT_SAMPLES * period, "stepSize": period / 10}
    SubElement(root, "DefaultExperiment", {key: repr(value) for key, value in times.items()})

    listed = SubElement(root, "ModelVariables")
    for reference, (label, start) in enumerate(variables.inputs.items()):
        reading = reference < variables.track_starts[0]
        about = "A reading, or NaN if it is missing" if reading else "Held over the horizon once it changes"
        attributes = {"causality": "input", "variability": "continuous", "description": about}
        variable = SubElement(listed, "ScalarVariable", attributes, name=label, valueReference=str(reference))
        SubElement(variable, "Real", start=repr(start))
    reals = [*variables.inputs, *variables.answers, *variables.estimates]
    for label in variables.outputs:
        if label == "status":
            kind, reference, about = "Integer", 0, "The bits of srmpc_status.h. 0 is fine"
        else:
            kind, reference = "Real", reals.index(label)
            about = "An input of the plant" if label in variables.answers else "An estimate"
        attributes = {"causality": "output", "variability": "discrete", "description": about}
        variable = SubElement(listed, "ScalarVariable", attributes, name=label, valueReference=str(reference))
        SubElement(variable, kind)

    structure = SubElement(root, "ModelStructure")
    for group in (SubElement(structure, "Outputs"), SubElement(structure, "InitialUnknowns")):
        for index in range(len(variables.inputs), len(listed)):
            # No output follows an input at once, so a closed loop is no algebraic loop.
            SubElement(group, "Unknown", index=str(index + 1), dependencies="")
    indent(root)
    description: bytes = tostring(root, encoding="UTF-8", xml_declaration=True)
    return description
