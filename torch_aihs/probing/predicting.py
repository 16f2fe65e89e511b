"""From a batch's inputs to the features that a probe's heads take."""

import functools
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torch_aihs.display.messages import warn_at_caller
from torch_aihs.extraction.alignment import shape_of
from torch_aihs.extraction.calls import form_of
from torch_aihs.extraction.extractor import Extractor, averaged
from torch_aihs.extraction.origin import Origin
from torch_aihs.extraction.padding import ByLayer, Tested
from torch_aihs.extraction.reading import Reading
from torch_aihs.extraction.survey import survey
from torch_aihs.features.feature_set import FeatureSet
from torch_aihs.features.settings import Settings
from torch_aihs.inputs.arrays import as_tensor
from torch_aihs.inputs.columns import matched
from torch_aihs.probing.fitted import Fitted

ByName = dict[str, Tensor]
# The plan for each form of inputs, where no fit has made one.
Plans = dict[Hashable, Reading]


def features_of(inputs: Any, fitted: Fitted, settings: Settings, plans: Plans) -> ByName:
    inputs = settings.tokenized(inputs)
    if fitted.record is None:
        return _outputs(_surveyed_extractor(inputs, settings, plans), inputs)
    origin = fitted.record.origin
    headers = fitted.record.headers
    if headers.inputs:
        inputs = matched("x", headers.inputs, inputs)
    extractor = planned_extractor(origin, fitted.remedies, settings)
    if extractor is None:
        is_by_name = isinstance(inputs, Mapping) and all(name in inputs for name in origin.columns)
        if is_by_name and isinstance(settings.backbone, nn.Identity):
            known = headers.features or {}
            frames = {name: matched(name, known.get(name), inputs[name]) for name in origin.columns}
            return {name: as_tensor(name, frame) for name, frame in frames.items()}
        extractor = _surveyed_extractor(inputs, settings, plans)
    return arranger(origin, settings.backbone)(_outputs(extractor, inputs))


def maps_of(images: Any, fitted: Fitted, settings: Settings) -> ByLayer:
    """Return each layer's maps, for a probe that reads pixels through its backbone."""
    extractor = planned_extractor(fitted.required_record().origin, fitted.remedies, settings)
    assert extractor is not None
    return extractor(images)[0]


def without_padding(inputs: Any, fitted: Fitted, settings: Settings) -> Any:
    """Return the set of a batch's real tokens, if the probe reads tokens. Or else the inputs."""
    origin = fitted.required_record().origin
    extractor = planned_extractor(origin, fitted.remedies, settings)
    if extractor is None or origin.pool != "tokens" or isinstance(inputs, FeatureSet):
        return inputs
    by_layer, views = extractor(settings.tokenized(inputs))
    real = shape_of(by_layer, views).real
    rows = origin.arranged({name: own.values.flatten(0, -2) for name, own in by_layer.items()})
    return FeatureSet(rows) if real is None else FeatureSet(rows)[real]


def planned_extractor(
    origin: Origin | None, remedies: dict[bool, Tested], settings: Settings
) -> Extractor | None:
    backbone = settings.backbone
    if origin is None or not origin.applies_to(backbone):
        return None
    return Extractor(
        backbone, origin.pool, origin.normalize, settings.check, origin.reading, remedies
    )


def arranger(origin: Origin, backbone: nn.Module) -> Callable[[ByName], ByName]:
    """From the extractor's outputs to the features of each head."""
    if origin.applies_to(backbone):
        return origin.arranged
    return functools.partial(_under_names, list(origin.columns))


def _under_names(names: list[str], outputs: ByName) -> ByName:
    """The probe's own layers stand for the arrays that it was fitted on."""
    if len(names) == len(outputs) == 1:
        return dict(zip(names, outputs.values(), strict=True))
    if not set(names) <= set(outputs):
        raise ValueError(
            f"The probe was fitted on arrays named {names}, but its layers give {list(outputs)}. "
            "Pass those names as layers=, or with nn.Identity(), predict from a dict of features."
        )
    return {name: outputs[name] for name in names}


def _outputs(extractor: Extractor, inputs: Any) -> ByName:
    return {name: features.values for name, features in averaged(*extractor(inputs)).items()}


def _surveyed_extractor(inputs: Any, settings: Settings, plans: Plans) -> Extractor:
    """Each form of inputs is surveyed when it first comes."""
    extractor = settings.blank_extractor()
    if torch.compiler.is_compiling():
        return extractor
    form = form_of(inputs), repr((settings.pool, settings.skip_first, settings.skip_ids))
    if form not in plans:
        result = survey(extractor, inputs, n_examples=None, examples_first=False)
        for doubt in result.doubts:
            warn_at_caller(doubt)
        plans[form] = result.extractor.reading
    extractor.reading = plans[form]
    return extractor
